"""NumPy's .npy and .npz."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from eisdl.readers.arrays.tree import Budget, Unreadable
from eisdl.readers.source import Source

_PICKLED = Unreadable(
    "pickled, and is not loaded since that could run code. Save plain arrays with numpy.savez"
)


def load(source: Source) -> dict[str, Any]:
    budget = Budget(source)
    if not source.head.startswith(b"PK"):
        return {"array": _array(io.BytesIO(source.data), source.size, budget)}
    tree = {}
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    name = member.filename.removesuffix(".npy")
                    tree[name] = _array(file, member.file_size, budget)
    return tree


def _array(file: IO[bytes], size: int, budget: Budget) -> Any:
    if npy_format.read_magic(file) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(file)
    if dtype.hasobject:
        return _PICKLED
    if not 0 <= math.prod(shape) * max(dtype.itemsize, 1) <= size:
        raise ValueError("the array is shorter than it says")
    # Text is later decoded to four bytes a letter, and a narrow number becomes a double.
    item_bytes = max(4 * dtype.itemsize if dtype.kind == "S" else dtype.itemsize, 8)
    budget.spend(n_bytes=math.prod(shape) * item_bytes, n_variables=1)
    file.seek(0)
    array: np.ndarray = npy_format.read_array(file, allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array
