"""The search of `linkk.LinKKFit` as a function of the kernel, with one spectrum in each lane.

Frequency is x = ωτ of the slowest RC element, and element k has the relative time constant aₖ.
With weights w = 1/|Z|² and Aₖ = Σ w / (1 + x²aₖ²), the normal matrix is of Cauchy's kind: elements
j and k give (uⱼvₖ + vⱼuₖ) / (aⱼ + aₖ), with u = aA and v = 1. Eliminating an element keeps that
form, so the matrix is never built, and M elements cost M² steps (Schur's algorithm). The three
series terms go last, and leave the residual sum of squares. Only the winner gets residuals.
"""

import numpy as np
from numpy.typing import NDArray

from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Value, Vector
from eisdl.fitting.kernel.lanes import compiled
from eisdl.spectra import Complexes, Floats

# The series resistance, inductance and capacitance are unknowns beside the elements.
SERIES = 3
# Sums that run side by side, since each must wait for its last addition.
_ABREAST = 4
_POINT_PLANES = ("x", "real", "imag", "weight", "weighted_real", "weighted_imag")
# Each element's products with the series terms and the data. That with the capacitance is u.
_BORDER = ("with_r", "with_l", "u", "with_z")
_UNKNOWN_PLANES = (*_BORDER, "v", "tau", "share", "reciprocal", "found", "best_tau", "best")
_SETTINGS = ("points", "most", "penalty")


def search(
    x: Floats, z: Complexes, most: NDArray[np.int64], margin: float, floor: float
) -> tuple[NDArray[np.int64], Complexes, Floats] | None:
    """Each spectrum's number of elements, its residuals, and the sum of squares that chose it.

    `z` is (N, F). `x` is ascending with NaN padding, (N, F) or (1, F), and `most` has a number of
    elements for each of its rows. The answer is None if there is no kernel.
    """
    shared = len(x) == 1
    function = compiled(source, shared, floor)
    if function is None:
        return None
    (count, width), top = z.shape, int(most.max())
    if x.shape not in ((1, width), z.shape) or len(most) != len(x):
        raise ValueError("The grids do not go with the impedances.")
    points = np.count_nonzero(~np.isnan(x), axis=1)
    values = 2.0 * points.clip(1)
    # BIC = n ln(variance) + M ln n, so each element multiplies the variance by n^(1/n).
    settings = np.column_stack([points, most, values ** (1 / values)])
    # steps[:, M - 1] is the ratio of neighbouring time constants among M.
    steps = (margin * np.fmax.reduce(x, axis=1))[:, None] ** (-1 / np.arange(top).clip(1))
    arcs = np.empty(0)
    if shared:
        taus = steps[0, :, None] ** np.arange(top + _ABREAST)
        arcs = 1 / (1 + (taus[:, :, None] * np.nan_to_num(x[0], nan=1.0)) ** 2)
    side = top + SERIES + _ABREAST
    planes = len(_POINT_PLANES) * width + (len(_UNKNOWN_PLANES) + side) * side
    scratch = function.zeros(planes + len(_SETTINGS) + top)
    residual, found = np.empty(z.shape, np.complex128), np.empty((count, 2))
    given = np.ascontiguousarray(x, np.float64), np.ascontiguousarray(z, np.complex128)
    function(count, width, top, *given, settings, steps, arcs, residual, found, scratch)
    return found[:, 0].astype(np.int64), residual, found[:, 1]


def source(vector: Vector, shared: bool, floor: float) -> str:
    """On a `shared` grid, 1 / (1 + x²a²) is read from a table, which spares its division."""
    return str(_Search(vector, shared, floor).code)


class _Search:
    def __init__(self, vector: Vector, shared: bool, floor: float) -> None:
        self.code = code = Function(*[INTEGER] * 3, *[POINTER] * 8)
        self.vector, self.shared = vector, shared
        self.count, self.width, self.top, *pointers = code.arguments
        x, z, settings, steps, self.arcs, residual, found, scratch = (
            Array(pointer, "double") for pointer in pointers
        )
        self.side = self.top + (SERIES + _ABREAST)
        sizes: dict[str, Value | int] = {"settings": len(_SETTINGS), "steps": self.top}
        sizes |= dict.fromkeys(_POINT_PLANES, self.width)
        sizes |= dict.fromkeys(_UNKNOWN_PLANES, self.side) | {"multipliers": 0}
        self.planes, free = {}, scratch.of(vector)
        for name, size in sizes.items():
            self.planes[name], free = free, free + size
        planes = self.planes

        with code.loop(0, self.count, vector.lanes) as first:
            with code.loop(0, vector.lanes) as lane:
                # Spare lanes repeat the last spectrum.
                row = (first + lane).at_most(self.count - 1)
                grid = row * (0 if shared else 1)
                self.load(lane, "settings", settings + grid * len(_SETTINGS), len(_SETTINGS))
                self.load(lane, "steps", steps + grid * self.top, self.top)
                self.load(lane, "x", x + grid * self.width, self.width)
                self.load(lane, "real", z + row * self.width * 2, self.width, 2)
                self.load(lane, "imag", z + (row * self.width * 2 + 1), self.width, 2)
            points, most, penalty = (planes["settings"][i] for i in range(len(_SETTINGS)))
            sums = self.weigh(points)
            with code.loop(0, self.side) as k:
                planes["best"][k] = planes["best_tau"][k] = 0
            least, factor = self.number(np.inf), self.number(1)
            chosen, squares = self.number(0), self.number(0)
            with code.loop(1, self.top + 1) as elements:
                self.products(elements, sums["RR"])
                own, series = _solve_series(self.eliminate(elements, sums))
                factor[0] *= penalty
                score = (own.at_least(0) + points * (2 * floor**2)) * factor[0]
                number = elements.cast("sitofp", "double").repeat(vector.lanes)
                better = (score < least[0]) & (number <= most)
                for kept, new in ((least, score), (chosen, number), (squares, own)):
                    kept[0] = better.where(new, kept[0])
                self.keep_coefficients(elements, series, better)
            self.residuals()
            planes["settings"][0], planes["settings"][1] = chosen[0], squares[0]
            with code.loop(0, (self.count - first).at_most(vector.lanes)) as lane:
                row = first + lane
                self.store(lane, "settings", found + row * 2, 2)
                self.store(lane, "real", residual + row * self.width * 2, self.width, 2)
                self.store(lane, "imag", residual + (row * self.width * 2 + 1), self.width, 2)

    def number(self, value: float) -> Array:
        return self.code.variable(self.code.constant(self.vector, value))

    def row(self, index: Value | int) -> Array:
        return self.planes["multipliers"] + self.side * index

    def load(self, lane: Value, name: str, row: Array, count: Value | int, step: int = 1) -> None:
        plane = self.planes[name].of("double") + lane
        with self.code.loop(0, count) as i:
            plane[i * self.vector.lanes] = row[i * step]

    def store(self, lane: Value, name: str, row: Array, count: Value | int, step: int = 1) -> None:
        plane = self.planes[name].of("double") + lane
        with self.code.loop(0, count) as i:
            row[i * step] = plane[i * self.vector.lanes]

    def weigh(self, points: Value) -> dict[str, Value]:
        """Fill the weighted planes, and give the products of the series terms and the data."""
        planes = self.planes
        sums = {name: self.number(0) for name in ("RR", "LL", "CC", "ZR", "ZL", "ZC", "ZZ")}
        with self.code.loop(0, self.width) as f:
            measured = f.cast("sitofp", "double").repeat(self.vector.lanes) < points
            for name in ("x", "real", "imag"):
                planes[name][f] = measured.where(planes[name][f], 1)
            x, real, imag = (planes[name][f] for name in ("x", "real", "imag"))
            squared, over_x = real * real + imag * imag, 1 / x
            planes["weight"][f] = weight = measured.where(1 / squared, 0)
            planes["weighted_real"][f] = weight * real
            planes["weighted_imag"][f] = weight * imag * x
            sums["RR"][0] += weight
            sums["LL"][0] += weight * x * x
            sums["CC"][0] += weight * over_x * over_x
            sums["ZR"][0] += weight * real
            sums["ZL"][0] += weight * imag * x
            sums["ZC"][0] -= weight * imag * over_x
            sums["ZZ"][0] += weight * squared
        return {name: total[0] for name, total in sums.items()}

    def products(self, elements: Value, total_weight: Value) -> None:
        """Fill the planes that stand for the elements' rows of the normal matrix."""
        code, planes = self.code, self.planes
        tau, step = planes["tau"], planes["steps"][elements - 1]
        tau[0] = 1
        with code.loop(1, elements + _ABREAST) as k:
            tau[k] = tau[k - 1] * step
        weighted = [planes[name] for name in ("weight", "weighted_real", "weighted_imag")]
        with code.loop(0, elements, _ABREAST) as k:
            totals = [[self.number(0) for _ in weighted] for _ in range(_ABREAST)]
            table = self.arcs + ((elements - 1) * (self.top + _ABREAST) + k) * self.width
            rows = [table + self.width * i for i in range(_ABREAST)]
            with code.loop(0, self.width) as f:
                terms = [plane[f] for plane in weighted]
                for i, own in enumerate(totals):
                    if self.shared:
                        arc = rows[i][f].repeat(self.vector.lanes)
                    else:
                        omega_tau = planes["x"][f] * tau[k + i]
                        arc = 1 / (1 + omega_tau * omega_tau)
                    for running, term in zip(own, terms, strict=True):
                        running[0] += arc * term
            for i, (weight, real, imag) in enumerate(totals):
                planes["with_r"][k + i] = weight[0]
                planes["with_z"][k + i] = real[0] - tau[k + i] * imag[0]
        with code.loop(0, elements) as k:
            total = planes["with_r"][k]
            planes["with_l"][k] = (total - total_weight) / tau[k]
            planes["u"][k], planes["v"][k] = total * tau[k], 1
            # The time constants are a geometric series, so aⱼ / (aⱼ + aₖ) depends on k − j alone.
            planes["share"][k] = 1 / (1 + tau[k])

    def eliminate(self, elements: Value, sums: dict[str, Value]) -> list[list[Value]]:
        """The lower triangle that is left for the series terms and the data."""
        code, planes = self.code, self.planes
        zero = code.constant(self.vector, 0)
        start = [
            [sums["RR"]],
            [zero, sums["LL"]],
            [zero, -sums["RR"], sums["CC"]],
            [sums["ZR"], sums["ZL"], sums["ZC"], sums["ZZ"]],
        ]
        corner = [[code.variable(value) for value in row] for row in start]
        with code.loop(0, elements) as k:
            own = {name: planes[name][k] for name in (*_BORDER, "v")}
            over_uv = 1 / (own["u"] * own["v"])
            planes["reciprocal"][k] = reciprocal = planes["tau"][k] * over_uv
            over_u, over_v, multipliers = own["v"] * over_uv, own["u"] * over_uv, self.row(k)
            with code.loop(k + 1, elements) as j:
                other = {name: planes[name][j] for name in own}
                multiplier = (other["u"] * over_u + other["v"] * over_v) * planes["share"][j - k]
                multipliers[j] = multiplier
                for name, value in own.items():
                    planes[name][j] = other[name] - multiplier * value
            for name, row in zip(_BORDER, corner, strict=True):
                scaled = own[name] * reciprocal
                for column, entry in zip(_BORDER, row, strict=False):
                    entry[0] -= scaled * own[column]
        return [[entry[0] for entry in row] for row in corner]

    def keep_coefficients(self, elements: Value, series: list[Value], better: Value) -> None:
        """Substitute back, and keep the answer in the lanes where it is the best so far."""
        code, planes = self.code, self.planes
        found, best, best_tau = planes["found"], planes["best"], planes["best_tau"]
        for index, coefficient in enumerate(series):
            best[index] = better.where(coefficient, best[index])
        last = elements - 1
        with code.loop(0, elements) as done:
            k = last - done
            rest = planes["with_z"][k]
            for name, coefficient in zip(_BORDER, series, strict=False):
                rest -= planes[name][k] * coefficient
            total, multipliers = code.variable(rest * planes["reciprocal"][k]), self.row(k)
            with code.loop(0, done) as back:
                total[0] -= multipliers[last - back] * found[last - back]
            found[k] = total[0]
            best[k + SERIES] = better.where(total[0], best[k + SERIES])
            best_tau[k] = better.where(planes["tau"][k], best_tau[k])

    def residuals(self) -> None:
        """Replace Z by (Z − Z_fit) / |Z|."""
        code, planes, best = self.code, self.planes, self.planes["best"]
        with code.loop(0, self.width) as f:
            x = planes["x"][f]
            real = code.variable(planes["real"][f] - best[0])
            imag = code.variable(planes["imag"][f] - best[1] * x + best[2] / x)
            with code.loop(0, self.top) as k:
                omega_tau = x * planes["best_tau"][k]
                arc = best[k + SERIES] / (1 + omega_tau * omega_tau)
                real[0] -= arc
                imag[0] += arc * omega_tau
            scale = planes["weight"][f].intrinsic("sqrt")
            planes["real"][f], planes["imag"][f] = real[0] * scale, imag[0] * scale


def _solve_series(rows: list[list[Value]]) -> tuple[Value, list[Value]]:
    """The residual sum of squares and the series terms, from what `eliminate` leaves."""
    reciprocals = []
    for k in range(SERIES):
        reciprocals.append(1 / rows[k][k])
        for i in range(k + 1, SERIES + 1):
            multiplier = rows[i][k] * reciprocals[k]
            for j in range(k + 1, i + 1):
                rows[i][j] -= multiplier * rows[j][k]
    series = rows[SERIES][:SERIES]
    for k in reversed(range(SERIES)):
        series[k] *= reciprocals[k]
        for j in range(k):
            series[j] -= rows[k][j] * series[k]
    return rows[SERIES][SERIES], series
