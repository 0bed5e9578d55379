"""The search of `linkk.LinKKFit` as a function of the kernel, with one spectrum in each lane.

Frequency is x = ωτ of the slowest RC element, and element k has the relative time constant aₖ.
With weights w = 1/|Z|² and Aₖ = Σ w / (1 + x²aₖ²), the normal matrix follows from the Aₖ alone:
elements j and k give (aⱼAⱼ + aₖAₖ) / (aⱼ + aₖ). The data are the matrix's last row, so that the
last pivot of its LDLᵀ is the residual sum of squares. Only the winner's residuals are computed.
"""

import numpy as np
from numpy.typing import NDArray

from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Value, Vector
from eisdl.fitting.kernel.lanes import compiled
from eisdl.spectra import Complexes, Floats

# The series resistance, inductance and capacitance are the first unknowns.
SERIES = 3
# Sums that run side by side, since each must wait for its last addition.
_ABREAST = 4
_POINT_PLANES = ("x", "real", "imag", "weight", "weighted_real", "weighted_imag")
_UNKNOWN_PLANES = ("tau", "total", "reciprocal", "scaled", "best_tau", "best")
_SETTINGS = ("points", "most", "penalty")


def search(
    x: Floats, z: Complexes, most: NDArray[np.int64], margin: float, ridge: float, floor: float
) -> tuple[NDArray[np.int64], Complexes, Floats] | None:
    """Each spectrum's number of elements, its residuals, and the sum of squares that chose it.

    `z` is (N, F). `x` is ascending with NaN padding, (N, F) or (1, F), and `most` has a number of
    elements for each of its rows. The answer is None if there is no kernel.
    """
    shared = len(x) == 1
    function = compiled(source, shared, ridge, floor)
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


def source(vector: Vector, shared: bool, ridge: float, floor: float) -> str:
    """On a `shared` grid, 1 / (1 + x²a²) is read from a table, which spares its division."""
    return str(_Search(vector, shared, ridge, floor).code)


class _Search:
    def __init__(self, vector: Vector, shared: bool, ridge: float, floor: float) -> None:
        self.code = code = Function(*[INTEGER] * 3, *[POINTER] * 8)
        self.vector, self.shared, self.ridge = vector, shared, ridge
        self.count, self.width, self.top, *pointers = code.arguments
        x, z, settings, steps, self.arcs, residual, found, scratch = (
            Array(pointer, "double") for pointer in pointers
        )
        self.side = self.top + (SERIES + _ABREAST)
        sizes: dict[str, Value | int] = {"settings": len(_SETTINGS), "steps": self.top}
        sizes |= dict.fromkeys(_POINT_PLANES, self.width)
        sizes |= dict.fromkeys(_UNKNOWN_PLANES, self.side) | {"matrix": 0}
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
                self.normal_matrix(elements, sums)
                own = self.factorise(elements + SERIES)
                factor[0] *= penalty
                score = (own.at_least(0) + points * (2 * floor**2)) * factor[0]
                number = elements.cast("sitofp", "double").repeat(vector.lanes)
                better = (score < least[0]) & (number <= most)
                for kept, new in ((least, score), (chosen, number), (squares, own)):
                    kept[0] = better.where(new, kept[0])
                self.keep_coefficients(elements, better)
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
        return self.planes["matrix"] + self.side * index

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

    def normal_matrix(self, elements: Value, sums: dict[str, Value]) -> None:
        """Its lower triangle."""
        code, planes = self.code, self.planes
        tau, total, data = planes["tau"], planes["total"], self.row(elements + SERIES)
        step = planes["steps"][elements - 1]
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
                total[k + i] = weight[0]
                data[k + (i + SERIES)] = real[0] - tau[k + i] * imag[0]

        zero = code.constant(self.vector, 0)
        corner = [[sums["RR"]], [zero, sums["LL"]], [zero, -sums["RR"], sums["CC"]]]
        for i, name in enumerate(("ZR", "ZL", "ZC")):
            data[i] = sums[name]
            for j, value in enumerate(corner[i]):
                self.row(i)[j] = value
        data[elements + SERIES] = sums["ZZ"]
        # The time constants are a geometric series, so aⱼ / (aⱼ + aₖ) depends on k − j alone.
        share = planes["scaled"]
        with code.loop(0, elements) as k:
            share[k] = 1 / (1 + tau[k])
            row, own = self.row(k + SERIES), total[k]
            row[0], row[1], row[2] = own, (own - sums["RR"]) / tau[k], own * tau[k]
            with code.loop(0, k + 1) as j:
                row[j + SERIES] = own + share[k - j] * (total[j] - own)

    def factorise(self, unknowns: Value) -> Value:
        """Turn the matrix into LD, and give the residual sum of squares."""
        code, reciprocal, scaled = self.code, self.planes["reciprocal"], self.planes["scaled"]
        with code.loop(0, unknowns + 1) as j:
            own = self.row(j)
            ridge = own[j] * self.ridge
            with code.loop(0, j) as p:
                scaled[p] = own[p] * reciprocal[p]
            with code.loop(j, unknowns + 1, _ABREAST) as i:
                # Rows past the data's repeat it.
                rows = [self.row((i + offset).at_most(unknowns)) for offset in range(_ABREAST)]
                totals = [code.variable(row[j]) for row in rows]
                with code.loop(0, j) as p:
                    factor = scaled[p]
                    for total, row in zip(totals, rows, strict=True):
                        total[0] -= row[p] * factor
                for total, row in zip(totals, rows, strict=True):
                    row[j] = total[0]
            reciprocal[j] = 1 / (own[j].at_least(0) + ridge)
        return self.row(unknowns)[unknowns]

    def keep_coefficients(self, elements: Value, better: Value) -> None:
        """Substitute back, and keep the answer in the lanes where it is the best so far."""
        code, planes = self.code, self.planes
        unknowns, best, best_tau = elements + SERIES, planes["best"], planes["best_tau"]
        data = self.row(unknowns)
        with code.loop(0, unknowns) as back:
            j = unknowns - 1 - back
            row, coefficient = self.row(j), data[j] * planes["reciprocal"][j]
            best[j] = better.where(coefficient, best[j])
            with code.loop(0, j) as p:
                data[p] -= row[p] * coefficient
        with code.loop(0, elements) as k:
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
