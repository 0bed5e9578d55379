"""Bytes to text, and text to numbers. Every reader and dataset loader decodes here."""

import codecs
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from eisdl.spectra import Floats

WESTERN = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# A legacy code page carries no mark, but an ohm sign that closes a unit gives these away.
_CODE_PAGES_WITH_OHM = ("cp932", "gb18030", "cp949", "cp950")
NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
MISSING = r"[+-]?(?:nan|inf|infinity)|#?n/?a|null|none|-+"
_GROUPED = r"^[+-]?[1-9]\d{0,2}([, '’\x{a0}\x{202f}]\d{3})+(\.\d*)?$"
# M stands for the decimal mark and G for the other one. Only "1M234" could be either.
_SHOWS_MARK = r"^\s*[+−-]?((0\d*|\d{4,}|)M\d+|\d+M(\d{1,2}|\d{4,}|\d*[eE].*)|[\dG]+G\d{3}M\d+)\s*$"
_SIZE = r"[.,]?\d[\d.,'\u00a0\u202f]*+(?:[ed][+-]?\d+)?"
_NUMERIC = re.compile(
    rf"[+−-]?{_SIZE}|{MISSING}|\(?[+−-]?{_SIZE} ?[+−-]+ ?(?:{_SIZE}[ *]?[ij]|[ij][ *]?{_SIZE})\)?",
    re.IGNORECASE,
)


def detect_encoding(data: bytes) -> str:
    """The encoding of a file, or of its start: marked, else UTF-16, UTF-8 or a code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if _decodes(data, "utf-8"):
        return "utf-8"
    for encoding in _CODE_PAGES_WITH_OHM:
        ohm = re.escape("Ω".encode(encoding))
        if re.search(ohm + rb"[\s)\],;]", data) and _decodes(data, encoding):
            return encoding
    return WESTERN


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with "\\n" line ends and no byte-order mark. Bytes that do not decode become U+FFFD."""
    text = data.decode(encoding or detect_encoding(data), errors="replace").replace("\ufeff", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a real or complex number in any locale, or marks a missing one."""
    return _NUMERIC.fullmatch(cell) is not None


def is_summary(cell: str) -> bool:
    """Whether this first cell marks a row that a spreadsheet's user added below the data."""
    return cell.lower().rstrip(": ") in ("total", "totals", "grand total", "sum", "average", "mean")


def decimal_mark(*columns: pa.Array) -> str | None:
    """The mark that most cells show. "1,234" shows neither, since it may be grouped thousands."""
    commas = points = 0
    for cells in filter(is_text, columns):
        cells = cells.slice(0, 5_000)
        commas += matches(cells, _SHOWS_MARK.replace("M", ",").replace("G", r"\.")).sum()
        points += matches(cells, _SHOWS_MARK.replace("M", r"\.").replace("G", ",")).sum()
    if commas == points == 0:
        return None
    return "," if commas > points else "."


def to_numbers(cells: pa.Array, decimal: str | None = ".") -> Floats:
    """Correctly rounded floats, with NaN for each cell that is not a number.

    With no `decimal` mark given, a comma and a point both serve as one.
    """
    if not is_text(cells):
        numeric = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
        if not any(test(cells.type) for test in numeric):
            return np.full(len(cells), np.nan)
        return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if decimal == "," and pc.any(pc.match_substring(cells, ".")).as_py():
        # A point now groups thousands, or else it spoils the number.
        cells = pc.replace_substring(cells, ".", "'")
    if decimal != ".":
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        cells = pc.replace_substring(pc.utf8_trim_whitespace(cells), "−", "-")
        cells = pc.replace_substring_regex(cells, r"(\d)[dD]([+-]\d)", r"\1e\2")
        grouped = pc.match_substring_regex(cells, _GROUPED)
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, r"[^\d.+-]", ""), cells)
        valid = pc.match_substring_regex(cells, f"^{NUMBER}$")
        return pc.if_else(valid, cells, None).cast(pa.float64()).to_numpy(zero_copy_only=False)


def holds_complex(cells: pa.Array) -> bool:
    """Whether cells are complex literals, or the pairs `real` and `imag` of a complex array."""
    if pa.types.is_struct(cells.type):
        return True
    if not is_text(cells) or not re.search("[ijIJ]", "".join(filter(None, cells[:5].to_pylist()))):
        return False
    return bool(matches(cells[:5], r"^\(?[+−-]?[\d.][\d.,e+−\- *]*[ij][\d.,e+\-*]*\)?$").any())


def to_complex_parts(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The real and imaginary text of literals such as "(1-2j)", "1 - 2i" and "1-j2"."""
    if pa.types.is_struct(cells.type):
        return pc.struct_field(cells, "real"), pc.struct_field(cells, "imag")
    bare = pc.replace_substring_regex(cells.cast(pa.string()), r"[\s()*]", "")
    bare = pc.replace_substring(pc.replace_substring(bare, "−", "-"), "+-", "-")
    bare = pc.replace_substring_regex(bare, r"([+-])[ijIJ](.+)$", r"\1\2j")
    size = r"[\d.,]+(?:[eE][+-]?\d+)?"
    bare = pc.replace_substring_regex(bare, f"^([+-]?{size})$", r"\1+0j")
    parts = pc.extract_regex(bare, f"^(?P<real>[+-]?{size})(?P<imag>[+-]{size})[ijIJ]$")
    return pc.coalesce(pc.struct_field(parts, "real"), bare), pc.struct_field(parts, "imag")


def is_blank(cells: pa.Array) -> NDArray[np.bool_]:
    if is_text(cells):
        return pc.equal(cells, "").fill_null(True).to_numpy(zero_copy_only=False)
    return cells.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    found = pc.match_substring_regex(cells.cast(pa.string()), pattern, ignore_case=True)
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        # Incremental, because `data` may stop in the middle of a character.
        codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeDecodeError:
        return False
    return True
