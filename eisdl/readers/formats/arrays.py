"""MATLAB .mat (v5 to v7.3), HDF5, and NumPy .npy and .npz. Nothing in them is unpickled."""

import re
from typing import Any

from eisdl.readers.source import Source
from eisdl.spectra import Spectra

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read(source: Source) -> Spectra | None:
    if (tree := load(source)) is None:
        return None
    from eisdl.readers.arrays.tables import read_tree

    return read_tree(source, tree)


def load(source: Source) -> Any:
    """The file's variables, or None for another kind of file."""
    if (tree := _stored(source)) is None:
        return None
    from eisdl.readers.arrays.units import with_units

    return with_units(source, tree)


def _is_hdf5(source: Source) -> bool:
    """The signature comes first, or after a block of the user's: 512 bytes, 1,024 and so on."""
    starts = [0, *(2**power for power in range(9, source.size.bit_length()))]
    if source.size <= len(source.head):
        return any(source.head.startswith(_HDF5, start) for start in starts)
    with source.path.open("rb") as file:
        for start in starts:
            file.seek(start)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _stored(source: Source) -> Any:
    head = source.head
    if _is_hdf5(source):
        from eisdl.readers.arrays import hdf5

        return hdf5.load(source)
    if head.startswith(b"MATLAB") and (b"MAT-file" in head[:20] or head[126:128] in (b"IM", b"MI")):
        from eisdl.readers.arrays import mat5

        return mat5.load(source)
    if head.startswith(b"\x93NUMPY") or re.match(rb"(?s)PK\x03\x04.{26}[^\0/]{1,200}\.npy", head):
        from eisdl.readers.arrays import npy

        return npy.load(source)
    return None
