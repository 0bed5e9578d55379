"""The optional compiled solver: kernel.c built for one circuit and this CPU, and cached."""

import ctypes
import hashlib
import logging
import os
import platform
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from platformdirs import user_cache_path

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.files import atomic_path
from eisdl.fitting.codegen import kernel_source
from eisdl.fitting.problem import Problem, Solution
from eisdl.spectra import Floats

log = logging.getLogger(__name__)

# Past this, compiling takes longer than it saves.
MAX_PARAMETERS = 40

Solver = Callable[[Problem, NDArray[np.int64], Floats, int, float, float], Solution]

_FLAGS = ["-O2", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast", "-w"]
_lock = threading.Lock()
_solvers: WeakKeyDictionary[Circuit, Solver | None] = WeakKeyDictionary()


def compiled_solver(circuit: Circuit) -> Solver | None:
    """None if it is turned off with EISDL_COMPILE=0, or cannot be built here."""
    if os.environ.get("EISDL_COMPILE") == "0" or len(circuit.units) > MAX_PARAMETERS:
        return None
    with _lock:
        if circuit not in _solvers:
            library = _load(kernel_source(circuit))
            _solvers[circuit] = None if library is None else partial(_solve, library)
        return _solvers[circuit]


@cache
def _load(source: str) -> ctypes.CDLL | None:
    key = hashlib.sha256(f"{source}{_FLAGS}{_cpu()}".encode()).hexdigest()[:32]
    folder = user_cache_path("eisdl") / "kernels"
    # The name ends in the file's own checksum, since loading a damaged library would crash.
    for cached in folder.glob(f"{key}-*.so"):
        with suppress(OSError):
            if cached.stem == f"{key}-{_checksum(cached)}":
                return ctypes.CDLL(str(cached))
    with suppress(OSError), tempfile.TemporaryDirectory() as scratch:
        built = Path(scratch, f"{key}.so")
        if _compile(source, built):
            with suppress(EisdlError), atomic_path(folder / f"{key}-{_checksum(built)}.so") as copy:
                shutil.copyfile(built, copy)
            return ctypes.CDLL(str(built))
    _advise()
    return None


def _compile(source: str, library: Path) -> bool:
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if compiler is None:
        return False
    for tuning in (["-march=native", "-mprefer-vector-width=512"], ["-march=native"], []):
        command = [compiler, *_FLAGS, *tuning, "-x", "c", "-", "-o", str(library), "-lm"]
        if subprocess.run(command, input=source.encode(), capture_output=True).returncode == 0:
            return True
    return False


@cache
def _advise() -> None:
    log.warning(
        "No working C compiler was found, so fits run in NumPy, which is slower. "
        "Install gcc or clang, or set EISDL_COMPILE=0 to hide this note."
    )


@cache
def _cpu() -> str:
    """Cluster nodes share a home folder, but not always an instruction set."""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.machine() + platform.node()


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _solve(
    library: ctypes.CDLL,
    problem: Problem,
    rows: NDArray[np.int64],
    starts: Floats,
    max_steps: int,
    tolerance: float,
    first_damping: float,
) -> Solution:
    out = Solution.empty(*starts.shape)
    width = problem.z.shape[1]
    reals = starts, problem.omega, np.log(problem.omega), problem.z.view(np.float64), problem.weight
    arrays = [
        np.ascontiguousarray(rows, dtype=np.int64),
        *(np.ascontiguousarray(a, np.float64) for a in (*reals, problem.lower, problem.upper)),
        *vars(out).values(),
    ]
    counts = len(rows), width, width * (len(problem.omega) > 1), max_steps
    failed = library.solve(
        *map(ctypes.c_int64, counts),
        *map(ctypes.c_double, (tolerance, first_damping)),
        *(ctypes.c_void_p(array.ctypes.data) for array in arrays),
    )
    if failed:
        raise MemoryError
    return out
