"""Bytes to text, and text to numbers. Every reader and dataset loader decodes here."""

import codecs
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
NUMBER = rf"[+-]?{UNSIGNED}"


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
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def to_numbers(cells: pa.Array, decimal: str = ".") -> Floats:
    """Correctly rounded floats, with NaN for each cell that is not a number."""
    if not is_text(cells):
        numeric = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
        if not any(test(cells.type) for test in numeric):
            return np.full(len(cells), np.nan)
        return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if decimal == ",":
        cells = pc.replace_substring_regex(cells, r"^(\s*[+-]?\d+)\.(\d{3},)", r"\1\2")
        cells = pc.replace_substring_regex(cells, r"^(\s*[+-]?\d+)\.(\d{3})\.(\d{3})", r"\1\2\3")
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        cells = pc.replace_substring(pc.utf8_trim_whitespace(cells), "−", "-")
        cells = pc.replace_substring_regex(cells, r"(\d)[dD]([+-]\d)", r"\1e\2")
        grouped = pc.match_substring_regex(
            cells, r"^[+-]?\d{1,3}([, '’\x{a0}\x{202f}]\d{3})+(\.\d*)?$"
        )
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, r"[^\d.+-]", ""), cells)
        valid = pc.match_substring_regex(cells, f"^{NUMBER}$")
        return pc.if_else(valid, cells, None).cast(pa.float64()).to_numpy(zero_copy_only=False)


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        # Incremental, because `data` may stop in the middle of a character.
        codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeDecodeError:
        return False
    return True
