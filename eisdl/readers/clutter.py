"""Which files of a folder plainly hold no EIS, and the one note that lists them."""

import re
from pathlib import Path

from eisdl.readers.source import NoEis, Source

# A script or a page may quote a table of impedances, and is still no measurement.
_BY_SUFFIX = {
    "documents": "md rst tex bib pdf doc docx odt rtf ppt pptx odp html htm",
    "pictures": "png jpg jpeg gif bmp tif tiff svg eps emf wmf webp heic ico fig mp4 avi mov",
    "programs": "py pyc ipynb m mlx asv slx r rmd jl c h cpp js css sh bat exe dll lnk",
    "settings": "mps mpl yaml yml toml ini cfg psmethod",
}
_KINDS = {f".{suffix}": kind for kind, text in _BY_SUFFIX.items() for suffix in text.split()}
_BY_START = (
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*", "pictures", "a picture"),
    (rb"%PDF-|\{\\rtf", "documents", "a document"),
    (rb"(?i)\w+-Lab (SETTING|LOG) FILE", "settings", "a BioLogic file of settings"),
)
_ARCHIVE = re.compile(rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a")
_NOTES = re.compile(r"(?i)(read.?me|licen[cs]e|copying|changelog|requirements)(?![a-z])")
_INSTRUMENT_SUFFIX = re.compile(
    r"(?i)\.(mp[rt]|dta|z|ism|id[fs]|par|dfr|p00|i2b|pssession|mat|np[yz]|xlsx?|parquet)"
)
_EXAMPLES = 5


def refuse_by_name(source: Source) -> None:
    if source.in_folder and (kind := _KINDS.get(source.path.suffix.lower())):
        raise source.no_eis("this is no measurement.", kind)


def refuse_by_start(source: Source) -> None:
    """Name what a file is, where its first bytes show that no reader is for it."""
    if not source.head:
        raise source.no_eis("the file is empty.", "empty files", doubt=True)
    if re.match(r"\s*version https://(git-lfs|hawser)\.github\.com/spec", source.head_text[:99]):
        raise source.error(
            "this is a Git LFS pointer, which stands in for the real file. Fetch that with "
            "git lfs pull."
        )
    if re.fullmatch(rb"[./\w-]*/annex/objects/\S+\s*", source.head[:999]):
        raise source.error("this is a git-annex pointer. Fetch the file with git annex get.")
    for start, kind, what in _BY_START:
        if re.match(start, source.head):
            raise source.no_eis(f"this is {what}, and holds no EIS.", kind)
    if _ARCHIVE.match(source.head):
        raise source.no_eis("this is an archive. Unpack it.", "archives, not unpacked")


def opening(source: Source) -> str:
    """The words of the first line, which files from one instrument share."""
    return re.sub(r"[\W\d]", "", source.head_text[:200].lstrip().partition("\n")[0])


def harmless_kind(path: Path, error: Exception, start: str, read: set[tuple[str, str]]) -> str:
    """The kind of a file that can be passed over, or "" for one that may be damaged EIS.

    `start` is its opening, and `read` has the suffix and opening of each file that was read.
    """
    suffix = path.suffix.lower()
    if _NOTES.match(path.name) and suffix in ("", ".txt"):
        return "notes"
    if not isinstance(error, NoEis):
        return ""
    alike = [other for own, other in read if own == suffix]
    if error.doubt and (alike or _INSTRUMENT_SUFFIX.fullmatch(suffix)):
        return ""
    # What passes for notes, but opens as a file that was read does, is EIS cut short.
    cut = error.kind == "notes" and start and any(other.startswith(start) for other in alike)
    return "" if cut else error.kind


def summary(kinds: dict[Path, str]) -> str:
    names: dict[str, list[str]] = {}
    for path, kind in kinds.items():
        names.setdefault(kind, []).append(path.name)
    return "; ".join(
        f"{kind} ({', '.join(found[:_EXAMPLES])}"
        + (f" and {len(found) - _EXAMPLES:,} more)" if len(found) > _EXAMPLES else ")")
        for kind, found in names.items()
    )
