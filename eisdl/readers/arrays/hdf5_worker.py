"""The process that opens HDF5 files. It is run by its path, and imports nothing of eisdl.

A request is a line of JSON and the file's bytes. The reply is a line of JSON with the tree, and
then the arrays as .npy files. In the tree, an array is its number among those, and a key with a
slash, which no name in HDF5 has, marks one of two things:

- {"/skipped": why}: what was not loaded.
- {"/node": content, "attrs": …, …}: a group or dataset, outside MATLAB's files.
"""

import faulthandler
import io
import json
import math
import signal
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

_MATLAB_OBJECT = {"/skipped": "object"}
_NOT_IN_FILE = {"/skipped": "link"}
# Any other class, but for the integers, is an object.
_MATLAB_CLASSES = ("", "double", "single", "logical", "char", "cell", "struct", "canonical empty")
# An attribute may list the name or unit of this many columns, however large the file.
_MOST_COLUMNS = 64
_MOST_LINKS_IN_A_CHAIN = 8
# NumPy's size for decoded text, where each string is as long as its array's longest.
_BYTES_PER_LETTER = 4
Shape = tuple[int, ...]


class OverLimit(Exception):
    pass


@dataclass
class Loader:
    file: h5py.File
    is_matlab: bool
    strings_at_once: int
    max_bytes: int
    max_variables: int
    max_depth: int
    n_bytes: int = 0
    n_variables: int = 0
    arrays: list[np.ndarray] = field(default_factory=list)

    def spend(self, *, n_bytes: int = 0, n_variables: int = 0, depth: int = 0) -> None:
        self.n_bytes += n_bytes
        self.n_variables += n_variables
        too_large = self.n_bytes > self.max_bytes or self.n_variables > self.max_variables
        if too_large or depth > self.max_depth:
            raise OverLimit(self.n_bytes, self.n_variables, depth)

    def keep(self, array: np.ndarray) -> int | None:
        """Add an array of numbers or text to the reply, and give its number there."""
        if array.dtype.kind not in "biufcS":
            return None
        # The view sheds h5py's metadata, which .npy cannot hold.
        self.arrays.append(array.view(array.dtype.str))
        return len(self.arrays) - 1

    def node(self, node: Any, depth: int) -> Any:
        self.spend(n_variables=1, depth=depth)
        content = self.content(node, depth)
        if self.is_matlab or content in (_MATLAB_OBJECT, _NOT_IN_FILE):
            return content
        attributes = {name: self.attribute(node, name) for name in node.attrs}
        return {
            "/node": content,
            "attrs": {name: value for name, value in attributes.items() if value is not None},
            "is_group": isinstance(node, h5py.Group),
        }

    def content(self, node: Any, depth: int) -> Any:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if kind not in _MATLAB_CLASSES and not kind.startswith(("int", "uint")):
            return _MATLAB_OBJECT
        if isinstance(node, h5py.Group):
            return self.group(node, depth)
        if not isinstance(node, h5py.Dataset) or node.shape is None or "MATLAB_empty" in node.attrs:
            return None
        if node.is_virtual or node.external:
            return _NOT_IN_FILE
        # A chunk is unpacked whole, and a narrow number later becomes a double.
        size = max(math.prod(node.shape), math.prod(node.chunks or ()))
        self.spend(n_bytes=size * max(node.dtype.itemsize, 8))
        if h5py.check_ref_dtype(node.dtype):
            return [self.node(self.file[ref], depth + 1) for ref in self.read(node).ravel("F")]
        if kind == "char":
            self.spend(n_bytes=8 * size, n_variables=node.shape[-1] if node.shape else 0)
            rows = np.atleast_2d(self.read(node)).astype("<u2")
            text = [row.tobytes().decode("utf-16-le", "replace").strip() for row in rows]
            return text[0] if len(text) == 1 else text
        if node.dtype.names == ("real", "imag") and not node.dtype.hasobject:
            array = self.read(node)
            return self.keep(np.asarray(array["real"] + 1j * array["imag"]))
        if node.dtype.names:
            # One read is faster, but strings of any length must be counted as they come.
            records = None if node.dtype.hasobject else np.asarray(node[()])
            columns = {}
            for name in node.dtype.names:
                data = node.fields(name) if records is None else records[name]
                columns[name] = self.array(data, node.dtype[name], node.shape)
            return columns
        return self.array(node, node.dtype, node.shape)

    def group(self, group: h5py.Group, depth: int) -> Any:
        struct, broken_links, has_class = {}, {}, False
        # MATLAB keeps the contents of its cell arrays in "#refs#".
        for name in (name for name in group if name[0] != "#"):
            is_link = not isinstance(group.get(name, getlink=True), h5py.HardLink)
            member = self.follow(group, name) if is_link else group[name]
            if member is None:
                broken_links[name] = _NOT_IN_FILE
            # A group is read where it is stored, and not again through a soft link.
            elif isinstance(member, h5py.Dataset) or not is_link:
                struct[name] = self.node(member, depth + 1)
                has_class = has_class or "MATLAB_class" in member.attrs
        # MATLAB stores an array of structs as a list for each field, with no class of its own.
        all_lists = struct and all(isinstance(value, list) for value in struct.values())
        if self.is_matlab and all_lists and not has_class:
            rows = zip(*struct.values(), strict=True)
            return [dict(zip(struct, row, strict=True)) for row in rows]
        return struct | broken_links

    def follow(self, group: Any, path: str, n_links: int = 0) -> Any:
        """What a path leads to, by links within the file. None if it leads out or nowhere."""
        node = self.file if path.startswith("/") else group
        for name in (part for part in path.split("/") if part not in ("", ".")):
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if isinstance(link, h5py.SoftLink) and n_links < _MOST_LINKS_IN_A_CHAIN:
                node = self.follow(node, link.path, n_links + 1)
            else:
                node = node[name] if isinstance(link, h5py.HardLink) else None
        return node

    def attribute(self, node: Any, name: str) -> int | None:
        stored = node.attrs.get_id(name)
        try:
            dtype = stored.dtype
        except TypeError:
            return None
        if stored.shape is None or not (dtype.kind in "biufcS" or h5py.check_string_dtype(dtype)):
            return None
        count = math.prod(stored.shape)
        self.spend(n_bytes=_BYTES_PER_LETTER * count * dtype.itemsize)
        if not dtype.hasobject:
            return self.keep(np.asarray(node.attrs[name]))
        # An attribute cannot be read in pieces.
        if count > max(self.strings_at_once, _MOST_COLUMNS):
            return None
        return self.strings([node.attrs[name]], stored.shape)

    def array(self, data: Any, dtype: np.dtype, shape: Shape) -> int | None:
        """A dataset or one field of it. The only ragged array kept is pandas' row of bytes."""
        if shape == (1,) and h5py.check_vlen_dtype(dtype) == np.uint8:
            row = data[0]
            self.spend(n_bytes=len(row))
            return self.keep(row)
        if dtype.hasobject:
            is_text = h5py.check_string_dtype(dtype)
            return self.strings(self.pieces(data, shape), shape) if is_text else None
        if dtype.base.kind == "S":
            # One byte a letter has been counted already.
            self.spend(n_bytes=(_BYTES_PER_LETTER - 1) * math.prod(shape) * dtype.itemsize)
        return self.keep(self.read(data))

    def strings(self, pieces: Iterable[Any], shape: Shape) -> int | None:
        found: list[bytes] = []
        longest = 0
        for piece in pieces:
            for text in np.asarray(piece, object).ravel():
                if isinstance(text, str):
                    text = text.encode(errors="surrogateescape")
                if len(text) > longest:
                    self.spend(n_bytes=_BYTES_PER_LETTER * math.prod(shape) * (len(text) - longest))
                    longest = len(text)
                found.append(text)
        return self.keep(np.array(found, bytes).reshape(shape))

    def pieces(self, data: Any, shape: Shape, index: tuple[int, ...] = ()) -> Iterator[Any]:
        """`data[index]`, which has `shape`, in slices of at most `strings_at_once`."""
        if math.prod(shape) <= self.strings_at_once:
            yield data[index]
        elif n_rows := self.strings_at_once // math.prod(shape[1:]):
            for first in range(0, shape[0], n_rows):
                yield data[(*index, slice(first, first + n_rows))]
        else:
            for row in range(shape[0]):
                yield from self.pieces(data, shape[1:], (*index, row))

    def read(self, data: Any) -> np.ndarray:
        # MATLAB stores its arrays by columns.
        return np.asarray(data[()]).T if self.is_matlab else np.asarray(data[()])


def answer(data: bytes, limits: dict[str, Any]) -> bytes:
    packed = io.BytesIO()
    reply: dict[str, Any]
    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            # Each string can be as long as the file, and one read should stay near 128 MiB.
            strings_at_once = max(2**27 // len(data), 16)
            loader = Loader(file, data.startswith(b"MATLAB"), strings_at_once, **limits)
            reply = {"tree": loader.node(file, depth=0), "n_arrays": len(loader.arrays)}
        for array in loader.arrays:
            np.save(packed, array, allow_pickle=False)
    except OverLimit as error:
        reply = {"over_limit": error.args}
    except Exception as error:
        reply = {"error": str(error)}
    return json.dumps(reply | {"size": packed.tell()}).encode() + b"\n" + packed.getvalue()


if __name__ == "__main__":
    # Ctrl-C reaches every process of a terminal. The parent decides whether this one ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for line in sys.stdin.buffer:
        request = json.loads(line)
        content = sys.stdin.buffer.read(request["size"])
        # This ends the process even while the library loops in compiled code.
        faulthandler.dump_traceback_later(request["seconds"], exit=True)
        result = answer(content, request["limits"])
        faulthandler.cancel_dump_traceback_later()
        sys.stdout.buffer.write(result)
        sys.stdout.buffer.flush()
        del content, result
