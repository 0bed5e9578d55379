"""The process that opens HDF5 files. It is run by its path, and imports nothing of eisdl.

A request is a line of JSON and the file's bytes. The answer is a line of JSON with the tree, in
which a number stands for one of the .npy arrays that follow, and `false` for a MATLAB object.
Links and data in other files are not followed.
"""

import faulthandler
import io
import json
import math
import sys
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

_PLAIN = ("", "double", "single", "logical", "char", "cell", "struct", "canonical empty")


class OverLimit(Exception):
    pass


@dataclass
class Loader:
    file: h5py.File
    matlab: bool
    # The most bytes, variables and levels, and how many of each were met.
    limits: list[int]
    used: list[int] = field(default_factory=lambda: [0, 0, 0])
    arrays: list[np.ndarray] = field(default_factory=list)

    def spend(self, n_bytes: int, n_variables: int, depth: int) -> None:
        self.used = [self.used[0] + n_bytes, self.used[1] + n_variables, depth]
        if any(used > limit for used, limit in zip(self.used, self.limits, strict=True)):
            raise OverLimit

    def keep(self, array: np.ndarray) -> int | None:
        if array.dtype.kind not in "biufcS":
            return None
        self.arrays.append(array.view(array.dtype.str))
        return len(self.arrays) - 1

    def node(self, node: Any, depth: int) -> Any:
        self.spend(0, 1, depth)
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if kind not in _PLAIN and not kind.startswith(("int", "uint")):
            return False
        if isinstance(node, h5py.Group):
            return self.group(node, depth)
        if not isinstance(node, h5py.Dataset) or node.shape is None or "MATLAB_empty" in node.attrs:
            return None
        if node.is_virtual or node.external:
            return None
        size = max(math.prod(node.shape), math.prod(node.chunks or ()))
        self.spend(size * max(node.dtype.itemsize, 8), 0, depth)
        # MATLAB stores its arrays by columns.
        array = np.asarray(node[()]).T if self.matlab else np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):
            return [self.node(self.file[link], depth + 1) for link in array.ravel("F")]
        if kind == "char":
            rows = np.atleast_2d(array).astype("<u2")
            text = [row.tobytes().decode("utf-16-le", "replace").strip() for row in rows]
            return text[0] if len(text) == 1 else text
        if array.dtype.names == ("real", "imag"):
            return self.keep(np.asarray(array["real"] + 1j * array["imag"]))
        if array.dtype.names:
            return {name: self.keep(array[name]) for name in array.dtype.names}
        return self.keep(array.astype(bytes) if h5py.check_string_dtype(node.dtype) else array)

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


def answer(data: bytes, limits: list[int]) -> bytes:
    packed = io.BytesIO()
    reply: dict[str, Any]
    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            loader = Loader(file, data.startswith(b"MATLAB"), limits)
            reply = {"tree": loader.node(file, 0), "count": len(loader.arrays)}
        for array in loader.arrays:
            np.save(packed, array, allow_pickle=False)
    except OverLimit:
        reply = {"used": loader.used}
    except Exception as error:
        reply = {"error": str(error)}
    return json.dumps(reply | {"size": packed.tell()}).encode() + b"\n" + packed.getvalue()


if __name__ == "__main__":
    for line in sys.stdin.buffer:
        request = json.loads(line)
        content = sys.stdin.buffer.read(request["size"])
        faulthandler.dump_traceback_later(request["seconds"], exit=True)
        result = answer(content, request["limits"])
        faulthandler.cancel_dump_traceback_later()
        sys.stdout.buffer.write(result)
        sys.stdout.buffer.flush()
        del content, result
