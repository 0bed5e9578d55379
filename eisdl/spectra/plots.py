"""Nyquist and Bode plots. Styles are matplotlib's `plot` keywords."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def ohm_unit(z_ohm: Complexes) -> tuple[float, str]:
    """The size in ohms and the name of a unit that suits these impedances."""
    sizes = np.abs(z_ohm[np.isfinite(z_ohm)])
    typical = float(np.median(sizes)) if sizes.size else 1.0
    for size, name in ((1e9, "GΩ"), (1e6, "MΩ"), (1e3, "kΩ"), (1.0, "Ω")):
        if typical >= size:
            return size, name
    return 1e-3, "mΩ"


def nyquist(ax: Axes, z_ohm: Complexes, unit: tuple[float, str] = (1.0, "Ω"), **style: Any) -> None:
    """Draw −Z″ against Z′ for (F,) or (N, F) impedances, on equal axes."""
    size, name = unit
    ax.plot(z_ohm.real.T / size, -z_ohm.imag.T / size, **style)
    ax.set(xlabel=f"Z′ ({name})", ylabel=f"−Z″ ({name})")
    ax.set_aspect("equal", adjustable="datalim")


def bode(
    ax_modulus: Axes,
    ax_phase: Axes,
    frequency_hz: Floats,
    z_ohm: Complexes,
    unit: tuple[float, str] = (1.0, "Ω"),
    **style: Any,
) -> None:
    """Draw |Z| and −phase against frequency for (F,) or (N, F) impedances."""
    size, name = unit
    modulus = np.abs(z_ohm) / size
    ax_modulus.plot(frequency_hz.T, modulus.T, **style)
    ax_modulus.set(xscale="log", xlabel="Frequency (Hz)", ylabel=f"|Z| ({name})")
    if np.nanmax(modulus) > 30 * np.nanmin(modulus) > 0:
        ax_modulus.set_yscale("log")
    ax_phase.plot(frequency_hz.T, -np.angle(z_ohm, deg=True).T, **style)
    ax_phase.set(xscale="log", xlabel="Frequency (Hz)", ylabel="−Phase (°)")
