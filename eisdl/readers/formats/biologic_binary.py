"""BioLogic .mpr: a chain of modules, one of which holds a packed record for each point.

The format is unpublished, and a column's width follows only from its id. EIS techniques and
Modulo Bat put the impedance behind a few well-known columns, and are read here. Other layouts
go to galvani, which knows many more ids but is GPL, and so is an optional extra.
"""

import io
import struct

import numpy as np
from numpy.typing import ArrayLike

from eisdl.readers.source import Source
from eisdl.readers.tables.table import Table

# The ids of the columns.
_FREQUENCY, _PHASE, _MODULUS, _REAL, _IMAG = 32, 35, 36, 37, 38
_NAMES = {
    _FREQUENCY: "freq/Hz",
    _REAL: "Re(Z)/Ohm",
    _IMAG: "-Im(Z)/Ohm",
    _MODULUS: "|Z|/Ohm",
    _PHASE: "Phase(Z)/deg",
    24: "cycle number",
    212: "half cycle",
    468: "half cycle",
}
_NO_FREQUENCY = "this BioLogic file is a time record: it has no frequency column, and no EIS."
# These share one byte of flags.
_FLAGS = (1, 2, 3, 21, 31, 65)
_TYPES = (
    dict.fromkeys((39, 131), "<u2")
    | dict.fromkeys((5, 6, 8, 9, 32, 33, 34, 35, 36, 37, 38, 76, 77, 169, 172), "<f4")
    | dict.fromkeys((16, 17, 19, 20, 69, 70, 75, 78, 96, 98, 99, 100, 101, 168, 173), "<f4")
    | dict.fromkeys((430, 431, 432, 433, 434, 435, 462, 471, *range(473, 504)), "<f4")
    | dict.fromkeys((212, 213, 468, 469), "<u4")
    | dict.fromkeys((4, 7, 11, 13, 23, 24, 74, 123, 124, 125, 126, 182, 211, 467), "<f8")
)
_FILE_HEADER_BYTES = 52


def read(source: Source) -> list[Table] | None:
    if not source.head.startswith(b"BIO-LOGIC MODULAR FILE"):
        return None
    columns = _known_layout(source) or _with_galvani(source)
    if (half := columns.pop("half cycle", None)) is not None:
        # Modulo Bat stores no cycle number. EC-Lab's export counts a charge and a discharge as one.
        columns.setdefault("cycle number", np.asarray(half) // 2)
    return [Table.of_instrument(columns)]


def _data_module(source: Source) -> tuple[bytes, int, bool]:
    """The data module's content and version, and whether it has the header of EC-Lab 11.50."""
    # A module starts with "MODULE", its names in 10 and 25 bytes, its length and its version.
    data, at = source.data, _FILE_HEADER_BYTES
    while data.startswith(b"MODULE", at):
        recent = data[at + 41 : at + 45] == b"\xff" * 4
        name = data[at + 6 : at + 16]
        length_at, header_bytes = (45, 65) if recent else (41, 57)
        length, version = struct.unpack_from("<II", data, at + length_at)
        at += header_bytes + length
        if name.strip() == b"VMP data" and at <= len(data):
            return data[at - length : at], version, recent
    raise source.error("this BioLogic file has no whole data module. Is it cut short?")


def _known_layout(source: Source) -> dict[str, ArrayLike] | None:
    module, version, recent = _data_module(source)
    n_points, n_columns = struct.unpack_from("<IB", module)
    if not n_points:
        raise source.no_eis("this BioLogic file has no points.", "runs without points")
    # The ids follow the two counts, and the records begin at a fixed `start`.
    if recent and version == 0:
        ids, start = np.frombuffer(module, "<u2", n_columns, 6), 1007
    elif version in (2, 3):
        ids, start = np.frombuffer(module, "<u2", n_columns, 5), 403 + version
    elif version == 0 and _FREQUENCY not in module[5 : 5 + n_columns]:
        raise source.no_eis(_NO_FREQUENCY, "time records")
    else:
        return None
    if _FREQUENCY not in ids:
        raise source.no_eis(_NO_FREQUENCY, "time records")
    stride, rest = divmod(len(module) - start, n_points)
    columns: dict[str, ArrayLike] = {}
    offset, flags_seen = 0, False
    for column in ids.tolist():
        if column in _FLAGS:
            if not flags_seen:
                offset += 1
            flags_seen = True
            continue
        if rest or column not in _TYPES or offset + np.dtype(_TYPES[column]).itemsize > stride:
            break
        if column in _NAMES:
            columns[_NAMES[column]] = np.ndarray(
                n_points, _TYPES[column], module, start + offset, stride
            )
        offset += np.dtype(_TYPES[column]).itemsize
    forms = ((_FREQUENCY, _REAL, _IMAG), (_FREQUENCY, _MODULUS, _PHASE))
    return columns if any(all(_NAMES[i] in columns for i in form) for form in forms) else None


def _with_galvani(source: Source) -> dict[str, ArrayLike]:
    try:
        from galvani.BioLogic import MPRfile
    except ImportError:
        raise source.error(
            'this .mpr layout needs an extra: pip install "eisdl[mpr]". Or export it as .mpt.'
        ) from None
    records = MPRfile(io.BytesIO(source.data)).data
    columns = {name: records[name] for name in _NAMES.values() if name in records.dtype.names}
    if "freq/Hz" not in columns:
        raise source.no_eis(_NO_FREQUENCY, "time records")
    return columns
