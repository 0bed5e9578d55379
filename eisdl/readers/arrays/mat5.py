"""MATLAB files of versions 5 to 7: tagged elements, each a variable or a compressed one.

SciPy's reader is not used: a damaged file can crash the interpreter there, and nothing limits
what it unpacks.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from eisdl.readers.arrays.budget import MATLAB_OBJECT, Budget
from eisdl.readers.source import Source

_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1", 17: "u2", 18: "u4",
}  # fmt: skip
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
_NUMERIC = range(6, 16)
_IS_COMPLEX = 0x800
_PIECE_BYTES = 2**14
Element = tuple[int, memoryview]


def load(source: Source) -> dict[str, Any]:
    if source.head[124:128] not in (b"\0\1IM", b"\1\0MI"):
        raise ValueError("its header is not whole")
    parser = _Parser("<" if source.head[126:128] == b"IM" else ">", Budget(source))
    tree = {}
    for kind, data in parser.elements(memoryview(source.data)[128:]):
        if kind == _COMPRESSED:
            kind, data = next(parser.elements(parser.inflate(data)))
        name, value = parser.variable((kind, data), 0)
        # The nameless one is MATLAB's own store of objects.
        if name:
            tree[name] = value
    return tree


@dataclass
class _Parser:
    order: str
    budget: Budget

    def elements(self, data: memoryview) -> Iterator[Element]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, at)
            if kind >> 16:
                # Up to four bytes share the tag's eight.
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError("a variable is shorter than it says")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def inflate(self, data: memoryview) -> memoryview:
        size = 8 + struct.unpack(self.order + "II", zlib.decompressobj().decompress(data, 8))[1]
        self.budget.spend(size)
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

    def numbers(self, element: Element) -> np.ndarray:
        if element[0] not in _TYPES:
            raise ValueError("an array has no known type")
        return np.frombuffer(element[1], self.order + _TYPES[element[0]])

    def variable(self, element: Element, depth: int) -> tuple[str, Any]:
        self.budget.spend(0, 1, depth)
        if element[0] != _MATRIX:
            raise ValueError("a variable has no known type")
        if not len(element[1]):
            return "", None
        parts = self.elements(element[1])
        flags = int(self.numbers(next(parts))[0])
        kind = flags & 0xFF
        shape = [] if kind == _OPAQUE else self.numbers(next(parts))[:32].tolist()
        name = bytes(next(parts)[1]).decode(errors="replace")
        count = math.prod(shape)
        if kind in _NUMERIC:
            array = self.numbers(next(parts)).reshape(shape, order="F")
            if flags & _IS_COMPLEX:
                self.budget.spend(16 * count)
                real, array = array, np.empty(shape, np.complex128)
                array.real, array.imag = real, self.numbers(next(parts)).reshape(shape, order="F")
            return name, array
        if kind == _CHAR:
            return name, self.text(next(parts), shape) if count else None
        if kind not in (_CELL, _STRUCT):
            return name, MATLAB_OBJECT if kind in (3, _OPAQUE) else None
        if kind == _CELL:
            return name, [self.variable(next(parts), depth + 1)[1] for _ in range(count)]
        width, text = int(self.numbers(next(parts))[0]), bytes(next(parts)[1])
        fields = [text[at : at + width].split(b"\0")[0] for at in range(0, len(text), width or 1)]
        records = [
            {f.decode(errors="replace"): self.variable(next(parts), depth + 1)[1] for f in fields}
            for _ in range(count if fields else 0)
        ]
        return name, records[0] if len(records) == 1 else records

    def text(self, element: Element, shape: list[int]) -> str | list[str]:
        # Decoding makes copies with four bytes a letter, and each row becomes a variable.
        self.budget.spend(12 * len(element[1]), min(shape[0], len(element[1])))
        if element[0] == _UTF8:
            letters = bytes(element[1]).decode(errors="replace")
        else:
            letters = self.numbers(element).astype("<u4").tobytes().decode("utf-32-le", "replace")
        rows = [letters[row :: shape[0]].strip() for row in range(min(shape[0], len(letters)))]
        return rows[0] if len(rows) == 1 else rows
