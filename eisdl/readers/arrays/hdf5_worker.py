"""The process that opens HDF5 files. It is run by its path, and imports nothing of eisdl.

A request is a line of JSON and the file's bytes. The answer is a line of JSON with the tree, in
which a number stands for one of the .npy arrays that follow, `false` for a MATLAB object and `true`
for data in another file, which is not followed. Outside MATLAB's files, each group and dataset is
{"/": [content, attributes, whether it is a group]}: no name in HDF5 has a slash.
"""

import faulthandler
import io
import json
import math
import signal
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

_PLAIN = ("", "double", "single", "logical", "char", "cell", "struct", "canonical empty")
# An attribute may list the name or unit of this many columns, however large the file.
_MOST_COLUMNS = 64


class OverLimit(Exception):
    pass


@dataclass
class Loader:
    file: h5py.File
    matlab: bool
    # How many strings may be read at once. Each can be as long as the file.
    at_once: int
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
        content = self.content(node, depth)
        if self.matlab or isinstance(content, bool):
            return content
        attributes = {name: self.attribute(node, name, depth) for name in node.attrs}
        kept = {name: value for name, value in attributes.items() if value is not None}
        return {"/": [content, kept, isinstance(node, h5py.Group)]}

    def attribute(self, node: Any, name: str, depth: int) -> int | None:
        stored = node.attrs.get_id(name)
        try:
            dtype = stored.dtype
        except TypeError:
            return None
        if stored.shape is None or not (dtype.kind in "biufcS" or h5py.check_string_dtype(dtype)):
            return None
        count = math.prod(stored.shape)
        self.spend(4 * count * dtype.itemsize, 0, depth)
        if not dtype.hasobject:
            return self.keep(np.asarray(node.attrs[name]))
        if count > max(self.at_once, _MOST_COLUMNS):
            return None
        return self.strings(iter([node.attrs[name]]), stored.shape, depth)

    def strings(self, pieces: Iterator[Any], shape: tuple[int, ...], depth: int) -> int | None:
        """In an array, each string takes four bytes for each letter of the longest."""
        found: list[bytes] = []
        longest = 0
        for piece in pieces:
            for text in np.asarray(piece, object).ravel():
                found.append(
                    text.encode(errors="surrogateescape") if isinstance(text, str) else text
                )
                if len(found[-1]) > longest:
                    self.spend(4 * math.prod(shape) * (len(found[-1]) - longest), 0, depth)
                    longest = len(found[-1])
        return self.keep(np.array(found, bytes).reshape(shape))

    def pieces(self, data: Any, shape: tuple[int, ...], at: tuple[int, ...] = ()) -> Iterator[Any]:
        if math.prod(shape) <= self.at_once:
            yield data[at]
        elif step := self.at_once // math.prod(shape[1:]):
            for first in range(0, shape[0], step):
                yield data[(*at, slice(first, first + step))]
        else:
            for row in range(shape[0]):
                yield from self.pieces(data, shape[1:], (*at, row))

    def array(self, data: Any, dtype: np.dtype, shape: tuple[int, ...], depth: int) -> int | None:
        """A dataset, or one field of it. Ragged arrays are not loaded, but a lone row is."""
        if shape == (1,) and h5py.check_vlen_dtype(dtype) == np.uint8:
            self.spend(len(row := data[0]), 0, depth)
            return self.keep(row)
        if dtype.hasobject:
            is_text = h5py.check_string_dtype(dtype)
            return self.strings(self.pieces(data, shape), shape, depth) if is_text else None
        if dtype.base.kind == "S":
            self.spend(3 * math.prod(shape) * dtype.itemsize, 0, depth)
        return self.keep(self.read(data))

    def read(self, data: Any) -> np.ndarray:
        # MATLAB stores its arrays by columns.
        return np.asarray(data[()]).T if self.matlab else np.asarray(data[()])

    def content(self, node: Any, depth: int) -> Any:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if kind not in _PLAIN and not kind.startswith(("int", "uint")):
            return False
        if isinstance(node, h5py.Group):
            return self.group(node, depth)
        if not isinstance(node, h5py.Dataset) or node.shape is None or "MATLAB_empty" in node.attrs:
            return None
        if node.is_virtual or node.external:
            return True
        size = max(math.prod(node.shape), math.prod(node.chunks or ()))
        self.spend(size * max(node.dtype.itemsize, 8), 0, depth)
        if h5py.check_ref_dtype(node.dtype):
            return [self.node(self.file[link], depth + 1) for link in self.read(node).ravel("F")]
        if kind == "char":
            self.spend(8 * size, node.shape[-1] if node.shape else 0, depth)
            rows = np.atleast_2d(self.read(node)).astype("<u2")
            text = [row.tobytes().decode("utf-16-le", "replace").strip() for row in rows]
            return text[0] if len(text) == 1 else text
        if node.dtype.names == ("real", "imag") and not node.dtype.hasobject:
            array = self.read(node)
            return self.keep(np.asarray(array["real"] + 1j * array["imag"]))
        if node.dtype.names:
            whole = None if node.dtype.hasobject else np.asarray(node[()])
            return {
                name: self.array(
                    node.fields(name) if whole is None else whole[name],
                    node.dtype[name],
                    node.shape,
                    depth,
                )
                for name in node.dtype.names
            }
        return self.array(node, node.dtype, node.shape, depth)

    def follow(self, group: Any, path: str, hops: int = 0) -> Any:
        """What a path leads to, by links within the file. None if it leads out or nowhere."""
        node = self.file if path.startswith("/") else group
        for name in (part for part in path.split("/") if part not in ("", ".")):
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if isinstance(link, h5py.SoftLink) and hops < 8:
                node = self.follow(node, link.path, hops + 1)
            else:
                node = node[name] if isinstance(link, h5py.HardLink) else None
        return node

    def group(self, group: h5py.Group, depth: int) -> Any:
        members, absent = {}, {}
        for name in (name for name in group if name[0] != "#"):
            member = self.follow(group, name)
            if member is None:
                absent[name] = True
            # A group is read where it is stored, and not again through a soft link.
            elif isinstance(member, h5py.Dataset) or isinstance(
                group.get(name, getlink=True), h5py.HardLink
            ):
                members[name] = member
        tree = {name: self.node(member, depth + 1) for name, member in members.items()}
        # An array of structs is stored as a list for each field, with no class of its own.
        bare = all("MATLAB_class" not in member.attrs for member in members.values())
        if self.matlab and tree and bare and all(isinstance(v, list) for v in tree.values()):
            return [dict(zip(tree, row, strict=True)) for row in zip(*tree.values(), strict=True)]
        return tree | absent


def answer(data: bytes, limits: list[int]) -> bytes:
    packed = io.BytesIO()
    reply: dict[str, Any]
    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            loader = Loader(file, data.startswith(b"MATLAB"), max(2**27 // len(data), 16), limits)
            reply = {"tree": loader.node(file, 0), "count": len(loader.arrays)}
        for array in loader.arrays:
            np.save(packed, array, allow_pickle=False)
    except OverLimit:
        reply = {"used": loader.used}
    except Exception as error:
        reply = {"error": str(error)}
    return json.dumps(reply | {"size": packed.tell()}).encode() + b"\n" + packed.getvalue()


if __name__ == "__main__":
    # Ctrl-C reaches every process of a terminal. The parent decides whether this one ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for line in sys.stdin.buffer:
        request = json.loads(line)
        content = sys.stdin.buffer.read(request["size"])
        faulthandler.dump_traceback_later(request["seconds"], exit=True)
        result = answer(content, request["limits"])
        faulthandler.cancel_dump_traceback_later()
        sys.stdout.buffer.write(result)
        sys.stdout.buffer.flush()
        del content, result
