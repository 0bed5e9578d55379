"""Where everything lies in the kernel's memory. The generators and their callers both ask here.

J jobs fit N spectra of F points, with P parameters and a penalty of K deviations. NumPy's arrays
are contiguous, in C order. Working memory is counted in vectors, with one job in each lane.
Nothing in the kernel checks a bound.
"""

from enum import IntEnum, auto, unique
from typing import Any, NamedTuple

import numpy as np

from eisdl.fitting.kernel.ir import Array, Value, Vector

# Frequencies are worked on in blocks, which stay in the cache. A *plane* is one quantity at each
# frequency of a block, so it is BLOCK vectors long.
BLOCK = 20
# Frequencies that a part works on side by side, to hide the latency of exp and division.
INTERLEAVE = 2
_CACHE_LINE_BYTES = 64


def offsets(lengths: dict[str, Any]) -> dict[str, Any]:
    """Where each region starts if they are laid end to end, and their "end"."""
    starts, end = {}, 0
    for name, length in lengths.items():
        starts[name] = end
        end += length
    starts["end"] = end
    return starts


def allocate(vector: Vector, count: int) -> np.ndarray:
    """The bytes of `count` vectors of zeros, which start on a cache line."""
    memory = np.zeros(count * vector.bytes + _CACHE_LINE_BYTES, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[first : first + count * vector.bytes]


# The driver takes three tables: `Counts`, `Reals`, and the addresses of `Arrays` and `REGIONS`.


class Counts(NamedTuple):
    jobs: int  # J
    size: int  # P
    width: int  # F
    deviations: int  # K, or 0 without a penalty
    grid_stride: int  # F, or 0 if the spectra share one grid
    gram_stride: int
    stages: int
    max_steps: int
    keep_curvature: bool


class Reals(NamedTuple):
    tolerance: float
    first_damping: float


class Arrays(NamedTuple):
    """Named as in `Problem`, `Solution` and `Penalty`. They are float64 unless noted."""

    rows: np.ndarray  # (J,) int64: each job's spectrum
    starts: np.ndarray  # (J, P)
    omega: np.ndarray  # (N, F), or (1, F) for a shared grid
    log_omega: np.ndarray  # likewise
    z: np.ndarray  # (N, F) complex128
    weight: np.ndarray  # (N, F)
    lower: np.ndarray  # (N, P)
    upper: np.ndarray  # (N, P)
    step_limits: np.ndarray  # (P,)
    stages: np.ndarray  # (stages, STAGE_LENGTH) int64
    coordinates: np.ndarray  # (J, P), written
    cost: np.ndarray  # (J,), written
    curvature: np.ndarray  # (J, P, P), written with `keep_curvature`
    settled: np.ndarray  # (J,) bool, written
    slopes: np.ndarray | None = None  # (N, K, P)
    targets: np.ndarray | None = None  # (N, K)
    power: np.ndarray | None = None  # (N,)
    floor: np.ndarray | None = None  # (N,)


@unique
class LaneState(IntEnum):
    """Offsets in the region "state", which holds what each lane knows of its job."""

    # These two are int64, which takes two vectors of float32 each.
    JOB, ROW = 0, 2
    # Each of these takes one vector. Add a new one before END.
    DAMPING = ROW + 2
    STEPS = auto()
    PREDICTED_DECREASE = auto()
    STATUS = auto()
    PENALTY_POWER = auto()
    PENALTY_FLOOR = auto()
    END = auto()


class Plane(IntEnum):
    """The planes of each block in the region "points". The target is −weight × Z.

    Its two planes stay side by side, as a residual's are: the first part reads them as one.
    """

    OMEGA, LOG_OMEGA, WEIGHT, TARGET_REAL, TARGET_IMAG = range(5)


def workspace(size: int, parts: int = 0, width: int = 0, deviations: int = 0) -> dict[str, int]:
    """The `offsets` of the driver's regions. Those up to "parts" depend on `size` alone."""
    gram = gram_stride(size) ** 2
    lengths = {
        "trial": size,  # the coordinates that are being tried
        "x": size,  # the best so far
        "lower": size,
        "upper": size,
        "damping_diagonal": size,
        "step": size,
        "inverse_pivots": size,
        "tried": gram,  # a `Gram` at the trial
        "best": gram,  # at x
        "factor": gram,  # a copy of that, which the LDLᵀ factorisation overwrites
        "state": LaneState.END.value,
        "residual": 2 * BLOCK,  # a real and an imaginary plane
        "parts": parts,  # for each series part: its invariants, then its Jacobian's planes
        "points": (width // BLOCK + 2) * BLOCK * len(Plane),  # a part block, and padding
        "slopes": deviations * size,
        "targets": deviations,
        "deviations": deviations,
    }
    return offsets(lengths)


def plane_offset(plane: int) -> int:
    """Within a block of "points", or any other run of planes."""
    return plane * BLOCK


def point_offset(f: Value) -> Value:
    """Of frequency `f` in "points", in the first plane of its block."""
    return f + f // BLOCK * (BLOCK * (len(Plane) - 1))


def gram_stride(size: int) -> int:
    """At least P + 1, and odd, which keeps a matrix's rows out of each other's cache sets."""
    return (size + 1) | 1


class Gram:
    """The upper triangle of [r J]ᵀ[r J], for residuals r and their Jacobian (here alone called J):

    cost | gradient      rᵀr | rᵀJ
         | curvature  =      | JᵀJ
    """

    # The columns of [r J].
    RESIDUAL, FIRST_PARAMETER = 0, 1

    def __init__(self, entries: Array, stride: Value) -> None:
        self.entries, self.stride = entries, stride
        self.gradient = entries + self.FIRST_PARAMETER
        self._curvature = self.gradient + stride

    @property
    def cost(self) -> Value:
        return self.entries[self.RESIDUAL]

    def row(self, i: Value) -> Array:
        return self.entries + i * self.stride

    def curvature_row(self, i: Value) -> Array:
        return self._curvature + i * self.stride


REGIONS = tuple(name for name in workspace(0) if name != "end")


def address_table(
    arrays: Arrays, regions: dict[str, int], memory: int, vector: Vector
) -> list[int]:
    """The driver's third table, for a workspace with these `offsets` at the address `memory`."""
    addresses = [0 if array is None else array.ctypes.data for array in arrays]
    return addresses + [memory + regions[name] * vector.bytes for name in REGIONS]


def place_of_array(name: str) -> int:
    return Arrays._fields.index(name)


def place_of_region(name: str) -> int:
    return len(Arrays._fields) + REGIONS.index(name)


def part_memory(start: int, invariants: int, planes: int) -> dict[str, int]:
    """The `offsets` of one series part's share of the region "parts", which begins at `start`."""
    own = offsets({"invariants": invariants, "planes": plane_offset(planes)})
    return {name: start + offset for name, offset in own.items()}


# A row of `Arrays.stages` is a function's address, and then one `PartOperands` or a `TileColumn`
# for each of its columns. The offsets in them count from the start of the workspace.


class PartOperands(NamedTuple):
    coordinates: int  # its first parameter in "trial"
    invariants: int  # what it works out once a step, as it does not vary with frequency
    planes: int  # those of its Jacobian that are not zero
    residual: int
    is_first: bool  # the first part starts the residual from the target


class TileColumn(NamedTuple):
    plane: int
    gram_row: int  # the start of its row in "tried"
    gram_column: int  # its place within a row


LARGEST_TILE = 5
STAGE_FUNCTION, STAGE_OPERANDS = 0, 1
STAGE_LENGTH = STAGE_OPERANDS + 2 * LARGEST_TILE * len(TileColumn._fields)


def place_of_operand(record: Any, field: str, number: int) -> int:
    """Among a stage's operands, which are records of one kind: that field of this one."""
    return number * len(record._fields) + record._fields.index(field)


# The Lin-KK search is called as (N, F, M, *LinKKArrays), to try up to M elements on G grids.

# The series resistance, inductance and capacitance are unknowns beside the elements.
SERIES_TERMS = 3
# Elements whose sums run side by side, since each sum must wait for its last addition.
LIN_KK_INTERLEAVE = 4


class LinKKArrays(NamedTuple):
    """All float64 but `z` and `residual`. G is N, or 1 for a shared grid."""

    x: Any  # (G, F)
    z: Any  # (N, F)
    points: Any  # (G,)
    max_elements: Any  # (G,)
    bic_factor: Any  # (G,) by which each element multiplies the score
    tau_ratios: Any  # (G, M) of neighbouring time constants, among 1 to M elements
    arcs: Any  # (M, M + LIN_KK_INTERLEAVE, F) values of 1 / (1 + x²a²), for a shared grid only
    residual: Any  # (N, F), written
    elements: Any  # (N,), written
    squares: Any  # (N,), written
    workspace: Any


def lin_kk_arcs_rows(max_elements: Any) -> Any:
    """The length of the middle axis of `LinKKArrays.arcs`."""
    return max_elements + LIN_KK_INTERLEAVE


def lin_kk_unknowns(max_elements: Any) -> Any:
    """The room in a region that has a vector for each unknown."""
    return max_elements + (SERIES_TERMS + LIN_KK_INTERLEAVE)


def lin_kk_workspace(width: Any, max_elements: Any) -> dict[str, Any]:
    """The `offsets`, from integers for the caller and from `Value`s for the generator."""
    unknowns = lin_kk_unknowns(max_elements)
    per_spectrum = "points", "max_elements", "bic_factor", "elements", "squares"
    per_point = "x", "real", "imag", "weight", "weighted_real", "weighted_imag"
    per_element = (
        *("with_r", "with_l", "with_z"),  # its products with the series R and L, and the data
        *("u", "v"),  # the generators of its products with the other elements
        *("tau", "tau_share"),  # its relative time constant a, and 1 / (1 + a)
        "inverse_pivots",
    )
    # This fit's elements, and the best fit's. "best" has the series terms first.
    fits = "coefficients", "best_tau", "best"
    return offsets(
        dict.fromkeys(per_spectrum, 1)
        | {"tau_ratios": max_elements}
        | dict.fromkeys(per_point, width)
        | dict.fromkeys(per_element + fits, unknowns)
        | {"multipliers": unknowns * unknowns}
    )


def inverse_workspace(size: Any) -> dict[str, Any]:
    """The inverse is called as (P, B, matrices, workspace), on (P, P, B) vectors of matrices."""
    return offsets({"diagonal": size, "column": size, "matrix": size * size})
