"""Saying when a circuit is wrong: its residual against the Lin-KK floor, and where it lies."""

import math

import numpy as np
from numpy.typing import NDArray

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import Group, Leaf, Node, leaves, of_kind, series_parts
from eisdl.fitting.outliers import find_outliers
from eisdl.fitting.validity import Validity, validity
from eisdl.spectra import Complexes, Floats, Spectra, residual_pct

SAMPLE = 32
_OUTLIER_SAMPLE = 8
# A fit is a misfit if its residual is above both of these.
FLOOR_MULTIPLE = 2.5
LEAST_MISFIT_PCT = 0.3
# With few points the floor may be low by luck. This is the most chance that is left for that.
_CHANCE = 1e-3
# The misfit is sought in this many overlapping decades, of which these are a sweep's two ends.
_BANDS, _BOTTOM_BANDS, _TOP_BANDS = 25, range(4), range(18, 25)
# An artefact at one end of the band is sought in these widths, the narrowest first.
_END_DECADES = (0.5, 1, 1.5, 2)
_TAIL_ELEMENTS = ("W", "Wo", "Ws", "G", "Gs", "CPE", "TLMQ", "T")


def tolerated_pct(floor: Floats | float) -> Floats:
    return np.fmax(FLOOR_MULTIPLE * floor, LEAST_MISFIT_PCT)


def is_misfit(fit_pct: Floats, checked: Validity) -> NDArray[np.bool_]:
    """(N,), true where a fit's residual lies far above its own spectrum's floor."""
    misfit = fit_pct > tolerated_pct(checked.floor_pct)
    doubted = checked.take(misfit)
    # Chernoff's bound: χ² with d degrees of freedom is below d p^(2/d) / e with a chance under p.
    d = doubted.degrees_of_freedom.clip(1)
    least_chi_squared = d * _CHANCE ** (2 / d) / np.e
    most_noise_pct = doubted.floor_pct * np.sqrt(2 * doubted.points / least_chi_squared)
    misfit[misfit] = fit_pct[misfit] > most_noise_pct
    return misfit


def blamed_rows(fit_pct: Floats, checked: Validity) -> NDArray[np.intp]:
    """The misfits that another circuit could mend, as their spectra do not fail Lin-KK."""
    return np.flatnonzero(is_misfit(fit_pct, checked) & ~checked.fails)


def evenly(rows: NDArray[np.intp], count: int = SAMPLE) -> NDArray[np.intp]:
    """Up to `count` of them, evenly spaced."""
    return rows[:: max(math.ceil(len(rows) / count), 1)]


def misfit_note(
    spectra: Spectra, circuit: Circuit, parameters: Floats, *, chosen: bool = False
) -> str | None:
    """`advice` on the fits `parameters` (N, P) of a sample, if most of them are bad."""
    checked = validity(spectra)
    fit_pct = residual_pct(circuit.impedance(parameters, spectra.frequency_hz), spectra.z_ohm)
    if (is_misfit(fit_pct, checked) | checked.fails).mean() < 0.5:
        return _outlier_note(spectra, fit_pct) or None
    return advice(spectra, circuit, parameters, fit_pct, checked, chosen=chosen)


def advice(
    spectra: Spectra,
    circuit: Circuit,
    parameters: Floats,
    fit_pct: Floats,
    checked: Validity,
    *,
    chosen: bool,
) -> str | None:
    """What to do about the bad fits among `parameters` (N, P), whose residuals are `fit_pct`.

    `chosen` says that `best` or `auto` gave the circuit, and so have tried the usual changes.
    """
    notes = []
    if len(rows := blamed_rows(fit_pct, checked)):
        some = evenly(rows)
        sample = spectra[some]
        z_fit = circuit.impedance(parameters[some], sample.frequency_hz)
        band, low_hz, high_hz = _worst_band(sample, z_fit)
        remedy = f"{_suggested_change(sample, circuit, band)}, or try `eisdl fit --circuit best`"
        if chosen:
            remedy = "Fit such spectra apart, or leave that band out with `eisdl fit --window`"
        which = "spectra such as" if len(rows) > 1 else "spectrum"
        notes.append(
            f"{circuit} does not follow {which} {sample.name(0)}: the median residual there is "
            f"{np.median(fit_pct[rows]):.2g}%, where Lin-KK leaves "
            f"{np.median(checked.floor_pct[rows]):.2g}%. The misfit is largest from {_hz(low_hz)} "
            f"to {_hz(high_hz)} Hz. {remedy}."
        )
    if checked.fails.mean() >= 0.5:
        if artefact := end_artefact(spectra, checked.fails):
            return " ".join([*notes, artefact])
        notes.append(
            "A spectrum that fails Lin-KK cannot be followed by any circuit, so a closer fit is "
            "no truer. Look for drift or too large a signal with `eisdl check`."
        )
    notes.append(_outlier_note(spectra, fit_pct))
    return " ".join(filter(None, notes)) or None


def end_artefact(spectra: Spectra, fails: NDArray[np.bool_]) -> str:
    """Empty unless the spectra that fail Lin-KK pass without one end of the band."""
    sample = spectra[evenly(np.flatnonzero(fails), _OUTLIER_SAMPLE)]
    hz = np.unique(sample.frequency_hz[sample.mask])
    outliers = find_outliers(sample)
    inside = (sample.frequency_hz > hz[0]) & (sample.frequency_hz < hz[-1])
    # One bad point inside the band is a spike, which needs no window.
    if np.mean((outliers.sum(axis=1) == 1) & (outliers & inside).any(axis=1)) >= 0.5:
        return ""
    for decades in _END_DECADES:
        high, low = hz[-1] / 10**decades, hz[0] * 10**decades
        if high < low:
            break
        for end, window, option, cause in (
            ("top", (0, high), f":{_hz(high)}", "cables and contacts"),
            ("bottom", (low, np.inf), f"{_hz(low)}:", "drift"),
        ):
            verdicts = validity(sample.window(*window))
            if not verdicts.fails.any() and not np.isnan(verdicts.floor_pct).any():
                return (
                    f"Spectra such as {sample.name(0)} fail Lin-KK only at the {end} of the band, "
                    f"as from {cause}. Leave that out with `--window {option}`."
                )
    return ""


def _outlier_note(spectra: Spectra, fit_pct: Floats) -> str:
    """Empty unless most fits are poor, and one frequency is an outlier in half of a sample."""
    if np.mean(fit_pct > LEAST_MISFIT_PCT) < 0.5:
        return ""
    sample = spectra[evenly(np.flatnonzero(np.isfinite(fit_pct)), _OUTLIER_SAMPLE)]
    values, counts = np.unique(sample.frequency_hz[find_outliers(sample)], return_counts=True)
    if counts.max(initial=0) < len(sample) / 2:
        return ""
    return (
        f"The point at {_hz(values[counts.argmax()])} Hz lies far from its neighbours, and pulls "
        "the fit. Leave it out with `eisdl fit --drop-outliers`."
    )


def _hz(frequency_hz: float) -> str:
    return np.format_float_positional(frequency_hz, 3, fractional=False, trim="-")


def _worst_band(sample: Spectra, z_fit: Complexes) -> tuple[int, float, float]:
    """The decade with the largest typical misfit: its number among `_BANDS`, and its ends in Hz."""
    frequency = sample.frequency_hz[sample.mask]
    with np.errstate(all="ignore"):
        # Each spectrum counts alike, however bad its fit.
        squares = np.abs(z_fit / sample.z_ohm - 1) ** 2
        share = np.nan_to_num(squares / np.nanmean(squares, axis=1, keepdims=True))[sample.mask]
    first, last = frequency.min(), frequency.max()
    starts = np.geomspace(first, max(last / 10, first), _BANDS)
    bands = [(frequency >= 0.999 * start) & (frequency <= 10.01 * start) for start in starts]
    index = int(np.argmax([share[band].mean() if band.any() else 0 for band in bands]))
    return index, frequency[bands[index]].min(), frequency[bands[index]].max()


def _suggested_change(sample: Spectra, circuit: Circuit, band: int) -> str:
    """What would most likely mend a misfit in that band."""
    frequency, z = sample.frequency_hz[sample.mask], sample.z_ohm[sample.mask]
    if band in _TOP_BANDS:
        if np.median(z.imag[frequency >= frequency.max() / 1.5]) > 0:
            return _inductance_advice(circuit)
        if not of_kind(series_parts(circuit.tree), "R"):
            return "Add a resistor in series"
    # A loop is inductive, beyond the noise, at lower frequencies than the capacitive apex.
    phase = np.angle(z)
    in_loop = (phase > 0.01) & (frequency < frequency[phase.argmin()])
    if in_loop.sum() >= 2 * len(sample) and not _has_loop(circuit.tree):
        return "There is an inductive loop: add a branch of R and L across the slowest arc"
    tails = [leaf.element.name for leaf in _tails(circuit.tree)]
    untried = [name for name in ("CPE", "Wo", "Ws") if name not in tails]
    if band in _BOTTOM_BANDS and untried:
        verb = "Change the" if tails else "Add a"
        return f"{verb} diffusion tail (try {' or '.join(untried)})"
    return "Add an arc"


def _inductance_advice(circuit: Circuit) -> str:
    lossy = of_kind(leaves(circuit.tree), "La")
    plain = of_kind(series_parts(circuit.tree), "L")
    has_pair = any(
        isinstance(part, Group) and {leaf.element.name for leaf in leaves(part)} == {"R", "L"}
        for part in series_parts(circuit.tree)
    )
    if plain and not lossy and not has_pair:
        return f"The inductance there is lossy: use La0 in place of {plain[0]}"
    if not lossy and not has_pair:
        return "The cell is inductive there: add La0"
    if not has_pair:
        return "The leads need more there: add a resistor and an inductor in parallel"
    if not plain and not lossy:
        return "The leads need more there: add an inductor in series"
    return "Check the leads, whose inductance may be beyond any circuit"


def _tails(node: Node) -> list[Leaf]:
    """The elements that can be diffusion: any of its own kinds, and a CPE in series."""
    if isinstance(node, Leaf):
        return of_kind([node], *_TAIL_ELEMENTS)
    capacitors = of_kind(node.parts, "CPE") if node.parallel else []
    return [tail for part in node.parts if part not in capacitors for tail in _tails(part)]


def _has_loop(node: Node) -> bool:
    """Whether an inductor lies across something capacitive."""
    if isinstance(node, Leaf):
        return False
    kinds = {leaf.element.name for leaf in leaves(node)}
    if node.parallel:
        return bool(kinds & {"L", "La"} and kinds - {"R", "L", "La"})
    return any(map(_has_loop, node.parts))
