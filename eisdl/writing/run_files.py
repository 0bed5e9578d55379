"""Keeping a command's output from replacing what a run or a sweep wrote."""

from pathlib import Path

from eisdl.errors import EisdlError
from eisdl.writing.atomic import PathLike

# A file of a run, a sweep or a saved model, and another by which its folder is known.
_WRITTEN_BESIDE = {
    "report.html": "metrics.json",
    "predictions.csv": "metrics.json",
    "metrics.json": "run.json",
    "run.json": "config.yaml",
    "sweep.csv": "run.json",
    "model.json": "weights.safetensors",
}


def refuse_run_file(path: PathLike) -> None:
    real = Path(path).expanduser().resolve()
    # Some systems take a name in any case for the same file.
    beside = _WRITTEN_BESIDE.get(real.name.lower())
    if beside and (real.parent / beside).exists():
        raise EisdlError(f"{path} belongs to a run. Write the output elsewhere.")


def check_page_path(path: PathLike | None) -> None:
    if path is not None:
        if Path(path).suffix.lower() not in (".html", ".htm"):
            raise EisdlError(f"{path}: the report is a web page, so its name must end in .html.")
        refuse_run_file(path)
