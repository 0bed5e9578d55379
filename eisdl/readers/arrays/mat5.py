"""MATLAB files of versions 5 to 7: tagged elements, each a variable or a compressed one.

SciPy's reader is not used: a damaged file can crash the interpreter there, and nothing limits
what it unpacks.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eisdl.readers.arrays.tree import MATLAB_OBJECT, Budget
from eisdl.readers.source import Source

# The types of an element, by the names in MathWorks' "MAT-File Format".
_MI_MATRIX, _MI_COMPRESSED, _MI_UTF8 = 14, 15, 16
_DTYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1", 17: "u2", 18: "u4",
}  # fmt: skip
# The classes of a matrix, which are the low byte of its flags.
_MX_CELL, _MX_STRUCT, _MX_OBJECT, _MX_CHAR, _MX_OPAQUE = 1, 2, 3, 4, 17
_MX_NUMERIC = range(6, 16)
_COMPLEX_FLAG = 0x800
# The header ends in the version and the letters "MI", which show the order of the bytes.
_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_TAG_BYTES = 8
_MOST_AXES = 32
_PIECE_BYTES = 2**14


class _Element(NamedTuple):
    type: int
    data: memoryview


def load(source: Source) -> dict[str, Any]:
    byte_order = _BYTE_ORDERS.get(source.head[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if byte_order is None:
        raise ValueError("its header is not whole")
    parser = _Parser(byte_order, Budget(source))
    tree = {}
    for element in parser.elements(memoryview(source.data)[_HEADER_BYTES:]):
        if element.type == _MI_COMPRESSED:
            element = next(parser.elements(parser.inflate(element.data)))
        name, value = parser.variable(element, depth=0)
        # The nameless one is MATLAB's own store of objects.
        if name:
            tree[name] = value
    return tree


@dataclass
class _Parser:
    byte_order: str
    budget: Budget

    def elements(self, data: memoryview) -> Iterator[_Element]:
        """Each is a tag of its type and size, and then its data, padded to eight bytes."""
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self.byte_order + "II", data, at)
            start = at + _TAG_BYTES
            if small_size := kind >> 16:
                # A small element has its size and type in half the tag, and its data in the rest.
                yield _Element(kind & 0xFFFF, data[start - 4 : start][:small_size])
                at = start
                continue
            if start + size > len(data):
                raise ValueError("a variable is shorter than it says")
            yield _Element(kind, data[start : start + size])
            padding = 0 if kind == _MI_COMPRESSED else -size % 8
            at = start + size + padding

    def inflate(self, data: memoryview) -> memoryview:
        tag = zlib.decompressobj().decompress(data, _TAG_BYTES)
        size = _TAG_BYTES + struct.unpack(self.byte_order + "II", tag)[1]
        self.budget.spend(n_bytes=size)
        # Piece by piece, since one call would hold the content twice.
        stream, content = zlib.decompressobj(), bytearray()
        for at in range(0, len(data), _PIECE_BYTES):
            content += stream.decompress(data[at : at + _PIECE_BYTES])
            if len(content) > size + 8:
                raise ValueError("a compressed variable is longer than it says")
        # Some writers leave out the stream's end, which does no harm if all the content is there.
        if not stream.eof and len(content) != size:
            raise ValueError("a compressed variable has no end")
        return memoryview(content)

    def numbers(self, element: _Element) -> np.ndarray:
        if element.type not in _DTYPES:
            raise ValueError("an array has no known type")
        return np.frombuffer(element.data, self.byte_order + _DTYPES[element.type])

    def variable(self, element: _Element, depth: int) -> tuple[str, Any]:
        """The name and value of a matrix, whose elements are flags, shape, name and content."""
        self.budget.spend(n_variables=1, depth=depth)
        if element.type != _MI_MATRIX:
            raise ValueError("a variable has no known type")
        if not len(element.data):
            return "", None
        parts = self.elements(element.data)
        flags = int(self.numbers(next(parts))[0])
        kind = flags & 0xFF
        shape = [] if kind == _MX_OPAQUE else self.numbers(next(parts))[:_MOST_AXES].tolist()
        name = bytes(next(parts).data).decode(errors="replace")
        count = math.prod(shape)
        if kind in _MX_NUMERIC:
            array = self.numbers(next(parts)).reshape(shape, order="F")
            if flags & _COMPLEX_FLAG:
                self.budget.spend(n_bytes=16 * count)
                real, array = array, np.empty(shape, np.complex128)
                array.real, array.imag = real, self.numbers(next(parts)).reshape(shape, order="F")
            return name, array
        if kind == _MX_CHAR:
            return name, self.text(next(parts), shape) if count else None
        if kind == _MX_CELL:
            return name, [self.variable(next(parts), depth + 1)[1] for _ in range(count)]
        if kind == _MX_STRUCT:
            return name, self.structs(parts, count, depth)
        return name, MATLAB_OBJECT if kind in (_MX_OBJECT, _MX_OPAQUE) else None

    def structs(self, parts: Iterator[_Element], count: int, depth: int) -> Any:
        """The fields' names come first, each padded to one width, and then each struct's values."""
        width, text = int(self.numbers(next(parts))[0]), bytes(next(parts).data)
        padded = [text[at : at + width] for at in range(0, len(text), width or 1)]
        fields = [name.split(b"\0")[0].decode(errors="replace") for name in padded]
        structs = [
            {field: self.variable(next(parts), depth + 1)[1] for field in fields}
            for _ in range(count if fields else 0)
        ]
        return structs[0] if len(structs) == 1 else structs

    def text(self, element: _Element, shape: list[int]) -> str | list[str]:
        # Decoding makes copies with four bytes a letter, and each row becomes a variable.
        size = len(element.data)
        self.budget.spend(n_bytes=12 * size, n_variables=min(shape[0], size))
        if element.type == _MI_UTF8:
            letters = bytes(element.data).decode(errors="replace")
        else:
            letters = self.numbers(element).astype("<u4").tobytes().decode("utf-32-le", "replace")
        rows = [letters[row :: shape[0]].strip() for row in range(min(shape[0], len(letters)))]
        return rows[0] if len(rows) == 1 else rows
