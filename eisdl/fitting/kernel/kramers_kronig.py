"""The search of `linkk.LinKKFit` as a function of the kernel, with one spectrum in each lane.

Frequency is x = ωτ of the slowest RC element, and element k has the relative time constant aₖ.
With weights w = 1/|Z|² and Aₖ = Σ w / (1 + x²aₖ²), the normal matrix is of Cauchy's kind: elements
j and k give Nⱼₖ = (uⱼvₖ + vⱼuₖ) / (aⱼ + aₖ), with the generators u = aA and v = 1. Eliminating
element k keeps that form: each later element j only takes uⱼ −= m uₖ and vⱼ −= m vₖ, with the usual
multiplier m = Nⱼₖ / Nₖₖ = (uⱼ/uₖ + vⱼ/vₖ) aₖ / (aⱼ + aₖ). So the matrix is never built, and M
elements cost M² steps. This is the Schur algorithm for a matrix of low displacement rank.

The three series terms go last, and leave the residual sum of squares. Only the winning number of
elements gets residuals.
"""

import numpy as np
from numpy.typing import NDArray

from eisdl.fitting.kernel import layout
from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Value, Vector
from eisdl.fitting.kernel.layout import LIN_KK_INTERLEAVE, SERIES_TERMS, LinKKArrays
from eisdl.fitting.kernel.run import compiled
from eisdl.spectra import Complexes, Floats

# Each element's products with the series R, L and C, and with the data. That with C is u.
_BORDER = ("with_r", "with_l", "u", "with_z")


def search(
    x: Floats, z: Complexes, max_elements: NDArray[np.int64], margin: float, floor: float
) -> tuple[NDArray[np.int64], Complexes, Floats] | None:
    """Each spectrum's number of elements, its residuals, and the sum of squares that chose it.

    `z` is (N, F). `x` is ascending with NaN padding, (N, F) or (1, F), and `max_elements` has a
    number for each of its rows. The answer is None if there is no kernel.
    """
    shared = len(x) == 1
    function = compiled(source, shared, floor)
    if function is None:
        return None
    (count, width), most = z.shape, int(max_elements.max())
    if x.shape not in ((1, width), z.shape) or len(max_elements) != len(x):
        raise ValueError("The grids do not go with the impedances.")
    points = np.count_nonzero(~np.isnan(x), axis=1)
    n = 2.0 * points.clip(1)
    tau_span = margin * np.fmax.reduce(x, axis=1)
    tau_ratios = tau_span[:, None] ** (-1 / np.arange(most).clip(1))
    arcs = np.empty(0)
    if shared:
        taus = tau_ratios[0, :, None] ** np.arange(layout.lin_kk_arcs_rows(most))
        arcs = 1 / (1 + (taus[:, :, None] * np.nan_to_num(x[0], nan=1.0)) ** 2)
    arrays = LinKKArrays(
        x=np.ascontiguousarray(x, np.float64),
        z=np.ascontiguousarray(z, np.complex128),
        points=points.astype(np.float64),
        max_elements=max_elements.astype(np.float64),
        # BIC = n ln(variance) + M ln n, so each element multiplies the variance by n^(1/n).
        bic_factor=n ** (1 / n),
        tau_ratios=tau_ratios,
        arcs=arcs,
        residual=np.empty(z.shape, np.complex128),
        elements=np.empty(count),
        squares=np.empty(count),
        workspace=layout.allocate(function.vector, layout.lin_kk_workspace(width, most)["end"]),
    )
    function(count, width, most, *arrays)
    return arrays.elements.astype(np.int64), arrays.residual, arrays.squares


def source(vector: Vector, shared: bool, floor: float) -> str:
    """On a `shared` grid, 1 / (1 + x²a²) is read from a table, which spares its division."""
    return str(_Search(vector, shared, floor).code)


class _Search:
    """Each method writes one piece of the function. `regions` are `layout.lin_kk_workspace`'s."""

    def __init__(self, vector: Vector, shared: bool, floor: float) -> None:
        self.code = code = Function(*[INTEGER] * 3, *[POINTER] * len(LinKKArrays._fields))
        self.vector, self.shared = vector, shared
        count, self.width, self.most, *pointers = code.arguments
        self.arrays = LinKKArrays(*(Array(pointer, "double") for pointer in pointers))
        self.unknowns = layout.lin_kk_unknowns(self.most)
        workspace = self.arrays.workspace.of(vector)
        offsets = layout.lin_kk_workspace(self.width, self.most)
        self.regions = {name: workspace + offset for name, offset in offsets.items()}
        with code.loop(0, count, vector.lanes) as first:
            with code.loop(0, vector.lanes) as lane:
                # Spare lanes repeat the last spectrum.
                self.load((first + lane).at_most(count - 1), lane)
            self.try_each(floor)
            self.residuals()
            with code.loop(0, (count - first).at_most(vector.lanes)) as lane:
                self.store(first + lane, lane)

    def number(self, value: float) -> Array:
        return self.code.variable(self.code.constant(self.vector, value))

    def multipliers(self, row: Value) -> Array:
        return self.regions["multipliers"] + self.unknowns * row

    def in_lane(self, name: str, lane: Value) -> Array:
        return self.regions[name].lane(lane, self.vector)

    def copy(self, source: Array, target: Array, count: Value) -> None:
        with self.code.loop(0, count) as i:
            target[i] = source[i]

    def load(self, row: Value, lane: Value) -> None:
        arrays, width, most = self.arrays, self.width, self.most
        grid = row.like(0) if self.shared else row
        for name in "points", "max_elements", "bic_factor":
            self.in_lane(name, lane)[0] = getattr(arrays, name)[grid]
        self.copy(arrays.tau_ratios + grid * most, self.in_lane("tau_ratios", lane), most)
        self.copy(arrays.x + grid * width, self.in_lane("x", lane), width)
        real, imag = (arrays.z + row * width * 2).complex_parts()
        self.copy(real, self.in_lane("real", lane), width)
        self.copy(imag, self.in_lane("imag", lane), width)

    def store(self, row: Value, lane: Value) -> None:
        self.arrays.elements[row] = self.in_lane("elements", lane)[0]
        self.arrays.squares[row] = self.in_lane("squares", lane)[0]
        real, imag = (self.arrays.residual + row * self.width * 2).complex_parts()
        self.copy(self.in_lane("real", lane), real, self.width)
        self.copy(self.in_lane("imag", lane), imag, self.width)

    def try_each(self, floor: float) -> None:
        """Fit each number of elements, and keep the fit with the least BIC in each lane."""
        code, regions = self.code, self.regions
        points, max_elements = regions["points"][0], regions["max_elements"][0]
        bic_factor = regions["bic_factor"][0]
        sums = self.weigh(points)
        with code.loop(0, self.unknowns) as k:
            regions["best"][k] = regions["best_tau"][k] = 0
        best_score, penalty = self.number(np.inf), self.number(1)
        best_elements, best_squares = self.number(0), self.number(0)
        with code.loop(1, self.most + 1) as elements:
            self.products(elements, sums["RR"])
            squares, series = _solve_series(self.eliminate(elements, sums))
            penalty[0] *= bic_factor
            score = (squares.at_least(0) + points * (2 * floor**2)) * penalty[0]
            number = elements.cast("sitofp", "double").repeat(self.vector.lanes)
            better = (score < best_score[0]) & (number <= max_elements)
            for best, new in (best_score, score), (best_elements, number), (best_squares, squares):
                best[0] = better.where(new, best[0])
            self.keep_coefficients(elements, series, better)
        regions["elements"][0], regions["squares"][0] = best_elements[0], best_squares[0]

    def weigh(self, points: Value) -> dict[str, Value]:
        """Fill the weighted regions, and give the inner products of the series R, L, C and Z."""
        regions = self.regions
        sums = {name: self.number(0) for name in ("RR", "LL", "CC", "ZR", "ZL", "ZC", "ZZ")}
        with self.code.loop(0, self.width) as f:
            measured = f.cast("sitofp", "double").repeat(self.vector.lanes) < points
            for name in ("x", "real", "imag"):
                regions[name][f] = measured.where(regions[name][f], 1)
            x, real, imag = (regions[name][f] for name in ("x", "real", "imag"))
            squared, over_x = real * real + imag * imag, 1 / x
            regions["weight"][f] = weight = measured.where(1 / squared, 0)
            regions["weighted_real"][f] = weight * real
            regions["weighted_imag"][f] = weight * imag * x
            sums["RR"][0] += weight
            sums["LL"][0] += weight * x * x
            sums["CC"][0] += weight * over_x * over_x
            sums["ZR"][0] += weight * real
            sums["ZL"][0] += weight * imag * x
            sums["ZC"][0] -= weight * imag * over_x
            sums["ZZ"][0] += weight * squared
        return {name: total[0] for name, total in sums.items()}

    def products(self, elements: Value, total_weight: Value) -> None:
        """Fill the regions that stand for the elements' rows of the normal matrix."""
        code, regions = self.code, self.regions
        tau, ratio = regions["tau"], regions["tau_ratios"][elements - 1]
        tau[0] = 1
        with code.loop(1, elements + LIN_KK_INTERLEAVE) as k:
            tau[k] = tau[k - 1] * ratio
        weighted = [regions[name] for name in ("weight", "weighted_real", "weighted_imag")]
        with code.loop(0, elements, LIN_KK_INTERLEAVE) as k:
            totals = [[self.number(0) for _ in weighted] for _ in range(LIN_KK_INTERLEAVE)]
            first_row = (elements - 1) * layout.lin_kk_arcs_rows(self.most) + k
            table = self.arrays.arcs + first_row * self.width
            rows = [table + self.width * i for i in range(LIN_KK_INTERLEAVE)]
            with code.loop(0, self.width) as f:
                terms = [region[f] for region in weighted]
                for i, sums in enumerate(totals):
                    if self.shared:
                        arc = rows[i][f].repeat(self.vector.lanes)
                    else:
                        omega_tau = regions["x"][f] * tau[k + i]
                        arc = 1 / (1 + omega_tau * omega_tau)
                    for running, term in zip(sums, terms, strict=True):
                        running[0] += arc * term
            for i, (weight, real, imag) in enumerate(totals):
                regions["with_r"][k + i] = weight[0]
                regions["with_z"][k + i] = real[0] - tau[k + i] * imag[0]
        with code.loop(0, elements) as k:
            total = regions["with_r"][k]
            regions["with_l"][k] = (total - total_weight) / tau[k]
            regions["u"][k], regions["v"][k] = total * tau[k], 1
            # The time constants are a geometric series, so aⱼ / (aⱼ + aₖ) depends on k − j alone.
            regions["tau_share"][k] = 1 / (1 + tau[k])

    def eliminate(self, elements: Value, sums: dict[str, Value]) -> list[list[Value]]:
        """The lower triangle that is left for the series terms and the data."""
        code, regions = self.code, self.regions
        zero = code.constant(self.vector, 0)
        start = [
            [sums["RR"]],
            [zero, sums["LL"]],
            [zero, -sums["RR"], sums["CC"]],
            [sums["ZR"], sums["ZL"], sums["ZC"], sums["ZZ"]],
        ]
        corner = [[code.variable(value) for value in row] for row in start]
        with code.loop(0, elements) as k:
            pivot = {name: regions[name][k] for name in (*_BORDER, "v")}
            over_uv = 1 / (pivot["u"] * pivot["v"])
            regions["inverse_pivots"][k] = inverse_pivot = regions["tau"][k] * over_uv
            over_u, over_v = pivot["v"] * over_uv, pivot["u"] * over_uv
            multipliers = self.multipliers(k)
            with code.loop(k + 1, elements) as j:
                other = {name: regions[name][j] for name in pivot}
                ratios = other["u"] * over_u + other["v"] * over_v
                multipliers[j] = multiplier = ratios * regions["tau_share"][j - k]
                for name, value in pivot.items():
                    regions[name][j] = other[name] - multiplier * value
            for name, row in zip(_BORDER, corner, strict=True):
                scaled = pivot[name] * inverse_pivot
                for column, entry in zip(_BORDER, row, strict=False):
                    entry[0] -= scaled * pivot[column]
        return [[entry[0] for entry in row] for row in corner]

    def keep_coefficients(self, elements: Value, series: list[Value], better: Value) -> None:
        """Substitute back, and keep the answer in the lanes where it is the best so far."""
        code, regions = self.code, self.regions
        found, best, best_tau = regions["coefficients"], regions["best"], regions["best_tau"]
        for index, coefficient in enumerate(series):
            best[index] = better.where(coefficient, best[index])
        last = elements - 1
        with code.loop(0, elements) as done:
            k = last - done
            rest = regions["with_z"][k]
            for name, coefficient in zip(_BORDER, series, strict=False):
                rest -= regions[name][k] * coefficient
            total = code.variable(rest * regions["inverse_pivots"][k])
            multipliers = self.multipliers(k)
            with code.loop(0, done) as back:
                total[0] -= multipliers[last - back] * found[last - back]
            found[k] = total[0]
            best[k + SERIES_TERMS] = better.where(total[0], best[k + SERIES_TERMS])
            best_tau[k] = better.where(regions["tau"][k], best_tau[k])

    def residuals(self) -> None:
        """Replace Z by (Z − Z_fit) / |Z|."""
        code, regions, best = self.code, self.regions, self.regions["best"]
        with code.loop(0, self.width) as f:
            x = regions["x"][f]
            resistance, inductance, elastance = (best[k] for k in range(SERIES_TERMS))
            real = code.variable(regions["real"][f] - resistance)
            imag = code.variable(regions["imag"][f] - inductance * x + elastance / x)
            with code.loop(0, self.most) as k:
                omega_tau = x * regions["best_tau"][k]
                arc = best[k + SERIES_TERMS] / (1 + omega_tau * omega_tau)
                real[0] -= arc
                imag[0] += arc * omega_tau
            scale = regions["weight"][f].intrinsic("sqrt")
            regions["real"][f], regions["imag"][f] = real[0] * scale, imag[0] * scale


def _solve_series(rows: list[list[Value]]) -> tuple[Value, list[Value]]:
    """The residual sum of squares and the series terms, from what `eliminate` leaves."""
    inverse_pivots = []
    for k in range(SERIES_TERMS):
        inverse_pivots.append(1 / rows[k][k])
        for i in range(k + 1, SERIES_TERMS + 1):
            multiplier = rows[i][k] * inverse_pivots[k]
            for j in range(k + 1, i + 1):
                rows[i][j] -= multiplier * rows[j][k]
    series = rows[SERIES_TERMS][:SERIES_TERMS]
    for k in reversed(range(SERIES_TERMS)):
        series[k] *= inverse_pivots[k]
        for j in range(k):
            series[j] -= rows[k][j] * series[k]
    return rows[SERIES_TERMS][SERIES_TERMS], series
