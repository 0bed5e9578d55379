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
    return 1 if positive <= 0.25 else -1 if positive >= 0.75 else 0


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
