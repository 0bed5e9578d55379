"""Loading and calling the small functions that work on one spectrum in each vector lane."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from eisdl.fitting.kernel import fallback, jit
from eisdl.fitting.kernel.ir import Vector
from eisdl.spectra import Floats

_CACHE_LINE = 64


class Compiled(NamedTuple):
    address: int
    lanes: int

    def __call__(self, *arguments: int | np.ndarray) -> None:
        """The function checks no bounds: each array must be contiguous, and of its due size."""
        kinds = [ctypes.c_int64 if isinstance(x, int) else ctypes.c_void_p for x in arguments]
        values = [x if isinstance(x, int) else x.ctypes.data for x in arguments]
        ctypes.CFUNCTYPE(None, *kinds)(self.address)(*values)

    def zeros(self, vectors: int) -> Floats:
        """Memory for this many vectors, which starts on a cache line."""
        memory = np.zeros(vectors * self.lanes + _CACHE_LINE // 8)
        first = -memory.ctypes.data % _CACHE_LINE // 8
        return memory[first : first + vectors * self.lanes]


def compiled(source: Callable[..., str], *options: Any) -> Compiled | None:
    """The function that `source(vector, *options)` writes, or None if NumPy must do its work."""
    return None if fallback.turned_off() else _load(source, *options)


@cache
def _load(source: Callable[..., str], *options: Any) -> Compiled | None:
    def make() -> Compiled:
        vector: Vector = jit.host().vector(single=False)
        return Compiled(jit.address(source(vector, *options), jit.host()), vector.lanes)

    return fallback.attempt(make)
