"""What any passive cell's spectrum obeys, used to settle what a file leaves open."""

import numpy as np

from eisdl.spectra import Complexes, Floats

_SAMPLE = 20_000


def capacitive_sign(frequency_hz: Floats, z: Complexes) -> int:
    """+1 if Z″ is negative at low frequencies, -1 if its mirror image is, and 0 if unclear."""
    log_f, z = np.log(frequency_hz[:_SAMPLE]), z[:_SAMPLE]
    position = (log_f - log_f.min()) / (np.ptp(log_f) or 1.0)
    low = (position <= 0.6) & (np.abs(z.imag) > 0.002 * np.abs(z))
    if low.sum() < 3 or np.ptp(log_f) < np.log(5):
        return 0
    positive = np.mean(z.imag[low] > 0)
    # Where the modulus grows with frequency the spectrum may be inductive, as a large pack's is.
    if np.median(np.abs(z[position <= 0.2])) <= np.median(np.abs(z[position >= 0.5])):
        return 0
    if positive <= 0.25:
        return 1
    return -1 if positive >= 0.75 else 0


def log_evenness(values: Floats) -> float:
    """The share of log steps that are near the usual one; 0 for what cannot be a frequency."""
    positive = values[values > 0]
    if len(positive) < 3 or (values < 0).any() or positive.max() < 5 * positive.min():
        return 0.0
    linear = np.diff(positive)
    steps = np.abs(np.diff(np.log(positive)))
    if np.median(steps) < 0.01 or np.isclose(linear, np.median(linear), rtol=0.02).mean() > 0.7:
        return 0.0
    onward = np.append(True, np.sign(linear[1:]) == np.sign(linear[:-1]))
    even, even_linear = (
        float(np.mean(onward * np.exp(-np.abs(np.log(size / np.median(size))))))
        for size in (steps, np.abs(linear))
    )
    return even if even > even_linear else 0.0


def looks_polar(frequency_hz: Floats, a: Floats, b: Floats, *, swapped: bool = False) -> bool:
    """Whether `a` and `b` suit a modulus and a phase better than Z′ and Z″ (`swapped`: Z″, Z′)."""
    if not ((a > 0).all() and np.abs(b).max() <= 360):
        return False
    parts = b + 1j * a if swapped else a + 1j * b
    phases = (b, np.radians(b))
    # Where sweeps follow each other, the first one tells.
    way = np.sign(np.diff(frequency_hz))
    turns = np.flatnonzero(way != way[:1])
    n = min(turns[0] + 1 if len(turns) else len(frequency_hz), 300)
    if n < 8:
        polar = min(bode_misfit(frequency_hz, a, phase) for phase in phases)
        return (
            not swapped and bode_misfit(frequency_hz, np.abs(parts), np.angle(parts)) > polar + 0.1
        )
    polar = min(
        kk_misfit(frequency_hz[:n], np.multiply(a, np.exp(1j * phase))[:n]) for phase in phases
    )
    return kk_misfit(frequency_hz[:n], parts[:n]) > (3 if swapped else 1.3) * polar + 1e-5


def kk_misfit(frequency_hz: Floats, z: Complexes) -> float:
    """The RMS relative residual of a Kramers-Kronig fit to Z or its conjugate, whichever fits."""
    # R, L, C and a chain of RC elements, with s = jω in units of the middle of the band.
    s = 1j * frequency_hz[:, None] / np.sqrt(frequency_hz.min()) / np.sqrt(frequency_hz.max())
    extent = 3 * np.abs(s).max()
    tau = np.geomspace(1 / extent, extent, int(min(len(z) - 3, 6 * np.log10(extent), 60)))
    basis = np.hstack([1 / (1 + s * tau), np.ones_like(s), s / extent, 1 / (s * extent)])
    basis /= np.abs(z)[:, None]
    basis, unit = np.vstack([basis.real, basis.imag]), z / np.abs(z)
    targets = np.column_stack([np.append(unit.real, sign * unit.imag) for sign in (1, -1)])
    if not (np.isfinite(basis).all() and np.isfinite(targets).all()):
        return np.inf
    residuals = basis @ np.linalg.lstsq(basis, targets)[0] - targets
    return float(np.sqrt(np.mean(residuals**2, axis=0)).min())


def is_scrambled(frequency_hz: Floats, z: Complexes) -> bool:
    """Whether Z runs smoothly down the rows while the frequency jumps about."""
    frequency_hz, z = frequency_hz[:_SAMPLE], z[:_SAMPLE]
    way = np.sign(np.diff(frequency_hz))
    way = way[way != 0]
    if len(way) < 8 or np.mean(way[1:] != way[:-1]) < 0.2:
        return False
    in_order = z[np.argsort(frequency_hz, kind="stable")]
    return bool(np.abs(np.diff(z)).sum() < 0.5 * np.abs(np.diff(in_order)).sum())


def runs_backwards(frequency_hz: Floats, z: Complexes) -> bool:
    """Whether Z′ is lower at the bottom of the band than at the top, as no cell's is."""
    log_f, real = np.log(frequency_hz[:_SAMPLE]), z.real[:_SAMPLE]
    low, high = np.quantile(log_f, [0.2, 0.8])
    return bool(np.median(real[log_f <= low]) < np.median(real[log_f >= high]))


def bode_ratio(frequency_hz: Floats, modulus: Floats, phase_rad: Floats) -> float:
    """The size of the phase over what the modulus implies, which is near 1 for a real spectrum."""
    stated, implied = _bode(frequency_hz, modulus, phase_rad)
    return float(np.abs(stated).sum() / np.abs(implied).sum())


def bode_misfit(frequency_hz: Floats, modulus: Floats, phase_rad: Floats) -> float:
    """0 if the phase, with either sign, is what the modulus implies, and up to 1 if not."""
    stated, implied = _bode(frequency_hz, modulus, phase_rad)
    gap = min(np.abs(stated - implied).sum(), np.abs(stated + implied).sum())
    return float(gap / (np.abs(stated).sum() + np.abs(implied).sum()))


def _bode(frequency_hz: Floats, modulus: Floats, phase_rad: Floats) -> tuple[Floats, Floats]:
    """Both sides of Bode's relation, φ d ln f ≈ (π/2) d ln|Z|, at each step within a sweep."""
    steps = np.diff(np.log(frequency_hz[:_SAMPLE]))
    inside = np.abs(steps) <= 3 * np.median(np.abs(steps))
    phase = phase_rad[:_SAMPLE]
    stated = steps * (phase[1:] + phase[:-1]) / 2
    implied = np.pi / 2 * np.diff(np.log(np.abs(modulus[:_SAMPLE])))
    return stated[inside], implied[inside]
