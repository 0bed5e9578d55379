"""HDF5, which MATLAB's version 7.3 is too. Links and data in other files are not followed."""

import io
import math
from typing import Any

import h5py
import numpy as np

from eisdl.readers.arrays.budget import MATLAB_OBJECT, Budget
from eisdl.readers.source import Source

_PLAIN = ["double", "single", "logical", "char", "cell", "struct", "canonical", "empty"]


def load(source: Source) -> Any:
    with h5py.File(io.BytesIO(source.data), "r") as file:
        return _Loader(file, Budget(source), source.head.startswith(b"MATLAB")).node(file, 0)


class _Loader:
    def __init__(self, file: h5py.File, budget: Budget, matlab: bool) -> None:
        self.file, self.budget, self.matlab = file, budget, matlab

    def node(self, node: Any, depth: int) -> Any:
        self.budget.spend(0, 1, depth)
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if kind and kind not in _PLAIN and "int" not in kind:
            return MATLAB_OBJECT
        if isinstance(node, h5py.Group):
            return self.group(node, depth)
        if not isinstance(node, h5py.Dataset) or node.shape is None or "MATLAB_empty" in node.attrs:
            return None
        if node.is_virtual or node.external:
            return None
        size = max(math.prod(node.shape), math.prod(node.chunks or ()))
        self.budget.spend(size * max(node.dtype.itemsize, 8))
        # MATLAB stores its arrays by columns.
        array = np.asarray(node[()]).T if self.matlab else np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):
            return [self.node(self.file[link], depth + 1) for link in array.ravel("F")]
        if kind == "char":
            rows = np.atleast_2d(array).astype("<u2")
            text = [row.tobytes().decode("utf-16-le", "replace").strip() for row in rows]
            return text[0] if len(text) == 1 else text
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        if array.dtype.names:
            return {name: array[name] for name in array.dtype.names}
        return array.astype(bytes) if h5py.check_string_dtype(node.dtype) else array

    def group(self, group: h5py.Group, depth: int) -> Any:
        members = {
            name: group[name]
            for name in group
            if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)
        }
        tree = {name: self.node(member, depth + 1) for name, member in members.items()}
        # An array of structs is stored as a list for each field, with no class of its own.
        bare = all("MATLAB_class" not in member.attrs for member in members.values())
        if self.matlab and tree and bare and all(isinstance(v, list) for v in tree.values()):
            return [dict(zip(tree, row, strict=True)) for row in zip(*tree.values(), strict=True)]
        return tree
