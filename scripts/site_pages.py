"""MkDocs hooks for what lies outside docs/: the README, the notebooks and the docstrings."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import eisdl

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "reference/docstrings.md", content=_reference()))
    for path in [ROOT / "LICENSE", *(ROOT / "examples").glob("*.ipynb")]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("](../../examples/", "](../examples/")


def _reference() -> str:
    entries = [f"::: {getattr(eisdl, name).__module__}.{name}" for name in dir(eisdl)]
    note = "Import these from `eisdl`. Only what [the API](api.md) lists is kept in later releases."
    return "\n\n".join(["# Docstrings", note, *entries])
