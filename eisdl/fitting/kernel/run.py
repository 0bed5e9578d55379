"""Loading the kernel's functions, and calling them on NumPy arrays."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.kernel import fallback, jit, layout
from eisdl.fitting.kernel.ir import Vector
from eisdl.fitting.kernel.plan import Plan, plan
from eisdl.fitting.numpy_solver import step_limits
from eisdl.fitting.problem import Effort, Problem, Solution
from eisdl.spectra import Floats

# ctypes releases Python's lock for the length of such a call.
_Driver = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_lock = threading.Lock()
_plans: WeakKeyDictionary[Circuit, dict[bool, Plan | None]] = WeakKeyDictionary()


def plan_for(circuit: Circuit, single: bool) -> Plan | None:
    """None if the kernel is turned off with EISDL_COMPILE=0, or cannot be made here."""
    if fallback.turned_off():
        return None
    with _lock:
        plans = _plans.setdefault(circuit, {})
        if single not in plans:
            plans[single] = fallback.attempt(lambda: plan(circuit, jit.host(), single))
        return plans[single]


def solve(
    plan: Plan, problem: Problem, rows: np.ndarray, starts: Floats, effort: Effort
) -> Solution:
    """As `numpy_solver.solve`. In float32, a job that leaves its range ends with a cost of NaN."""
    (count, width), size = problem.z.shape, len(problem.circuit.units)
    out = Solution.unsolved(len(rows), size, effort.curvature)
    if not len(rows):
        return out
    # The kernel is given only the spectra from the first to the last that a job needs.
    used = slice(rows.min(), rows.max() + 1)
    if used.start < 0 or used.stop > count:
        raise IndexError(f"The rows must lie between 0 and {count - 1}.")
    spectra, shared_grid = used.stop - used.start, len(problem.omega) == 1
    if shared_grid:
        omega = _doubles(problem.omega, 1, width)
    else:
        omega = _doubles(problem.omega[used], spectra, width)
    deviations, penalty_arrays = 0, {}
    if (penalty := problem.penalty) is not None:
        deviations = penalty.targets.shape[1]
        penalty_arrays = {
            "slopes": _doubles(penalty.slopes[used], spectra, deviations, size),
            "targets": _doubles(penalty.targets[used], spectra, deviations),
            "power": _doubles(penalty.power[used], spectra),
            "floor": _doubles(penalty.floor[used], spectra),
        }
    arrays = layout.Arrays(
        rows=np.ascontiguousarray(rows - used.start, np.int64),
        starts=_doubles(starts, len(rows), size),
        omega=omega,
        log_omega=np.log(omega),
        z=np.ascontiguousarray(problem.z[used], np.complex128),
        weight=_doubles(problem.weight[used], spectra, width),
        lower=_doubles(problem.lower[used], spectra, size),
        upper=_doubles(problem.upper[used], spectra, size),
        step_limits=step_limits(problem.circuit),
        stages=plan.stages,
        coordinates=out.coordinates,
        cost=out.cost,
        curvature=out.curvature,
        settled=out.settled,
        **penalty_arrays,
    )
    counts = layout.Counts(
        jobs=len(rows),
        size=size,
        width=width,
        deviations=deviations,
        grid_stride=0 if shared_grid else width,
        gram_stride=layout.gram_stride(size),
        stages=len(plan.stages),
        max_steps=effort.max_steps,
        keep_curvature=effort.curvature,
    )
    reals = layout.Reals(effort.tolerance, effort.first_damping)
    offsets = layout.workspace(size, plan.part_vectors, width, deviations)
    workspace = layout.allocate(plan.vector, offsets["end"])
    addresses = layout.address_table(arrays, offsets, workspace.ctypes.data, plan.vector)
    _Driver(plan.driver)(
        (ctypes.c_int64 * len(counts))(*counts),
        (ctypes.c_double * len(reals))(*reals),
        (ctypes.c_void_p * len(addresses))(*addresses),
    )
    return out


def _doubles(array: np.ndarray, *shape: int) -> Floats:
    """The kernel checks no bounds, so a wrong shape must fail here."""
    whole = array if array.shape == shape else np.broadcast_to(array, shape)
    return np.ascontiguousarray(whole, np.float64)


class Compiled(NamedTuple):
    """A float64 function that needs no plan. Each array must be contiguous, and of its due size."""

    address: int
    vector: Vector

    def __call__(self, *arguments: int | np.ndarray) -> None:
        kinds = [ctypes.c_int64 if isinstance(x, int) else ctypes.c_void_p for x in arguments]
        values = [x if isinstance(x, int) else x.ctypes.data for x in arguments]
        ctypes.CFUNCTYPE(None, *kinds)(self.address)(*values)


def compiled(source: Callable[..., str], *options: Any) -> Compiled | None:
    """The function that `source(vector, *options)` writes, or None if NumPy must do its work."""
    return None if fallback.turned_off() else _load(source, *options)


@cache
def _load(source: Callable[..., str], *options: Any) -> Compiled | None:
    def make() -> Compiled:
        vector = jit.host().vector(single=False)
        return Compiled(jit.address(source(vector, *options), jit.host()), vector)

    return fallback.attempt(make)
