"""Saying when a circuit is wrong: its residual against the Lin-KK floor, and where it lies."""

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import leaves
from eisdl.fitting.linkk import floor_pct
from eisdl.fitting.outliers import find_outliers
from eisdl.fitting.sample import sample_rows
from eisdl.spectra import Complexes, Floats, Spectra, residual_pct

SAMPLE = 32
# A circuit is wrong if its median residual is above both of these.
FLOOR_MULTIPLE = 2.5
LEAST_MISFIT_PCT = 0.3
# A floor this high is no noise: the spectra break the Kramers-Kronig relations.
_INVALID_PCT = 3.0


def tolerated_pct(floor: Floats | float) -> Floats:
    return np.fmax(FLOOR_MULTIPLE * floor, LEAST_MISFIT_PCT)


def misfit_note(
    spectra: Spectra, circuit: Circuit, parameters: Floats, *, chosen: bool = False
) -> str | None:
    """A warning if the fits `parameters` (N, P) lie far above the floor, judged on a sample.

    `chosen` says that `best` or `auto` gave the circuit, so that neither is worth suggesting.
    """
    rows = sample_rows(spectra, SAMPLE)
    rows = rows[np.isfinite(parameters[rows]).all(axis=1)]
    if not len(rows):
        return None
    sample = spectra[rows]
    z_fit = circuit.impedance(parameters[rows], sample.frequency_hz)
    if not np.median(residual_pct(z_fit, sample.z_ohm)) > LEAST_MISFIT_PCT:
        return None
    notes = _against_floor(sample, z_fit, circuit, chosen), _spike(sample)
    return " ".join(filter(None, notes)) or None


def _against_floor(sample: Spectra, z_fit: Complexes, circuit: Circuit, chosen: bool) -> str:
    floors = floor_pct(sample)
    tested = ~np.isnan(floors)
    if not tested.any():
        return ""
    floor, median = np.median(floors[tested]), np.median(residual_pct(z_fit, sample.z_ohm)[tested])
    if median > tolerated_pct(floor):
        low_hz, high_hz, advice = _worst_band(sample, z_fit, circuit)
        remedy = "leave that band out with --window" if chosen else "try `eisdl fit --circuit best`"
        return (
            f"{circuit} does not follow these spectra: its median residual is {median:.2g}%, "
            f"where Lin-KK leaves {floor:.2g}%. The misfit is largest from {_hz(low_hz)} to "
            f"{_hz(high_hz)} Hz. {advice}, or {remedy}."
        )
    if floor > _INVALID_PCT:
        return (
            f"The median residual is {median:.2g}%, and even Lin-KK leaves {floor:.2g}%, so no "
            "circuit fits these spectra closely. Look for drift or noise with `eisdl check`."
        )
    return ""


def _spike(sample: Spectra) -> str:
    values, counts = np.unique(sample.frequency_hz[find_outliers(sample)], return_counts=True)
    if counts.max(initial=0) < len(sample) / 2:
        return ""
    return (
        f"The point at {_hz(values[counts.argmax()])} Hz lies far from its neighbours, and pulls "
        "the fit. Leave it out with `eisdl fit --drop-outliers`."
    )


def _hz(frequency_hz: float) -> str:
    return np.format_float_positional(frequency_hz, 3, fractional=False, trim="-")


def _worst_band(sample: Spectra, z_fit: Complexes, circuit: Circuit) -> tuple[float, float, str]:
    """The decade with the largest typical misfit, and the part that would most likely mend it."""
    frequency, z = sample.frequency_hz[sample.mask], sample.z_ohm[sample.mask]
    with np.errstate(all="ignore"):
        # Each spectrum counts alike, however bad its fit.
        squares = np.abs(z_fit / sample.z_ohm - 1) ** 2
        share = np.nan_to_num(squares / np.nanmean(squares, axis=1, keepdims=True))[sample.mask]
    first, last = frequency.min(), frequency.max()
    starts = np.geomspace(first, max(last / 10, first), 25)
    bands = [(frequency >= 0.999 * start) & (frequency <= 10.01 * start) for start in starts]
    index = int(np.argmax([share[band].mean() if band.any() else 0 for band in bands]))
    band, kinds = bands[index], {leaf.element.name for leaf in leaves(circuit.tree)}
    # A loop is inductive, beyond the noise, at lower frequencies than the capacitive apex.
    phase = np.angle(z)
    loop = ((phase > 0.01) & (frequency < frequency[phase.argmin()])).sum() >= 2 * len(sample)
    top_is_inductive = np.median(z.imag[frequency >= last / 1.5]) > 0
    if index >= 18 and top_is_inductive:
        advice = (
            "The inductance there is lossy: use La0 or L0-p(R5,L5) in place of L0"
            if "La" not in kinds and "L" in kinds
            else "The cell is inductive there: add La0, or a p(R5,L5)"
        )
    elif loop:
        advice = "There is an inductive loop: add a branch R6-L6 across the slowest arc"
    elif index <= 3:
        advice = "Change the diffusion tail (CPE, Wo or Ws)"
    else:
        advice = "Add an arc"
    return frequency[band].min(), frequency[band].max(), advice
