"""MATLAB .mat (v5 to v7.3), HDF5, and NumPy .npy and .npz. Nothing in them is unpickled."""

import re
from typing import Any

from eisdl.readers.arrays import hdf5, mat5, npy
from eisdl.readers.arrays.search import read_tree
from eisdl.readers.arrays.stated_units import with_units
from eisdl.readers.source import Source
from eisdl.spectra import Spectra

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP_OF_NPY = re.compile(rb"(?s)PK\x03\x04.{26}[^\0/]{1,200}\.npy")


def read(source: Source) -> Spectra | None:
    tree = load(source)
    return None if tree is None else read_tree(source, tree)


def load(source: Source) -> Any:
    """The file's tree of variables, or None for another kind of file."""
    head = source.head
    if _is_hdf5(source):
        return with_units(source, hdf5.load(source))
    if head.startswith(b"MATLAB") and (b"MAT-file" in head[:20] or head[126:128] in (b"IM", b"MI")):
        return with_units(source, mat5.load(source))
    if head.startswith(b"\x93NUMPY") or _ZIP_OF_NPY.match(head):
        return with_units(source, npy.load(source))
    return None


def _is_hdf5(source: Source) -> bool:
    """The signature comes first, or after a block of the user's: 512 bytes, 1,024 and so on."""
    starts = [0, *(2**power for power in range(9, source.size.bit_length()))]
    with source.path.open("rb") as file:
        for start in starts:
            file.seek(start)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False
