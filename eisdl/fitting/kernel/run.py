"""Calls the kernel on NumPy arrays."""

import ctypes
import threading
from weakref import WeakKeyDictionary

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting import numpy_solver
from eisdl.fitting.kernel import driver, fallback, jit
from eisdl.fitting.kernel.plan import Plan, plan
from eisdl.fitting.kernel.stages import BLOCK, POINT_PLANES
from eisdl.fitting.problem import Problem, Solution
from eisdl.spectra import Floats

# ctypes releases Python's lock for the length of such a call.
_Driver = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_CACHE_LINE = 64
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
    plan: Plan,
    problem: Problem,
    rows: np.ndarray,
    starts: Floats,
    max_steps: int,
    tolerance: float,
    first_damping: float,
    keep_curvature: bool,
) -> Solution:
    """As `numpy_solver.solve`. In float32, a job that leaves its range ends with a cost of NaN."""
    (count, width), size = problem.z.shape, len(problem.circuit.units)
    out = Solution.unsolved(len(rows), size, keep_curvature)
    if not len(rows):
        return out
    used = slice(rows.min(), rows.max() + 1)
    shared = len(problem.omega) == 1
    if used.start < 0 or used.stop > count:
        raise IndexError(f"The rows must lie between 0 and {count - 1}.")

    def doubles(array: np.ndarray, *shape: int) -> Floats:
        # The kernel checks no bounds, so a wrong shape must fail here.
        whole = array if array.shape == shape else np.broadcast_to(array, shape)
        return np.ascontiguousarray(whole, np.float64)

    spanned = used.stop - used.start
    omega = doubles(
        problem.omega if shared else problem.omega[used], 1 if shared else spanned, width
    )
    arrays = vars(out) | {
        "rows": np.ascontiguousarray(rows - used.start, np.int64),
        "starts": doubles(starts, len(rows), size),
        "omega": omega,
        "log_omega": np.log(omega),
        "z": np.ascontiguousarray(problem.z[used], np.complex128),
        "weight": doubles(problem.weight[used], spanned, width),
        "lower_of": doubles(problem.lower[used], spanned, size),
        "upper_of": doubles(problem.upper[used], spanned, size),
        "reach": numpy_solver.reach(problem.circuit),
        "plan": plan.stages,
    }
    vectors = plan.offsets["points"] + (width // BLOCK + 2) * BLOCK * len(POINT_PLANES)
    offsets, deviations = dict(plan.offsets), 0
    if (penalty := problem.penalty) is not None:
        deviations = penalty.targets.shape[1]
        arrays["slopes_of"] = doubles(penalty.slopes[used], spanned, deviations, size)
        arrays["targets_of"] = doubles(penalty.targets[used], spanned, deviations)
        arrays["power_of"] = doubles(penalty.power[used], spanned)
        arrays["floor_of"] = doubles(penalty.floor[used], spanned)
    for name, length in zip(driver.PENALTY_VECTORS, (size, 1, 1), strict=True):
        offsets[name], vectors = vectors, vectors + length * deviations
    memory = np.zeros(vectors * plan.vector.bytes + _CACHE_LINE, np.uint8)
    base = -(-memory.ctypes.data // _CACHE_LINE) * _CACHE_LINE
    addresses = dict.fromkeys(driver.PENALTY, 0)
    addresses |= {name: array.ctypes.data for name, array in arrays.items()}
    addresses |= {name: base + at * plan.vector.bytes for name, at in offsets.items()}
    counts = {
        "jobs": len(rows),
        "size": size,
        "width": width,
        "grid_stride": 0 if shared else width,
        "max_steps": max_steps,
        "stages": len(plan.stages),
        "stride": plan.stride,
        "keep_curvature": keep_curvature,
        "deviations": deviations,
    }
    _Driver(plan.driver)(
        (ctypes.c_int64 * len(counts))(*(counts[name] for name in driver.COUNTS)),
        (ctypes.c_double * 2)(tolerance, first_damping),
        (ctypes.c_void_p * len(addresses))(*(addresses[name] for name in driver.ARRAYS)),
    )
    return out
