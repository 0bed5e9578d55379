"""What a run's augmentation does to a few of its training spectra."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from eisdl.reports.page import Page, new_figure
from eisdl.spectra import Complexes, Floats
from eisdl.spectra.plots import nyquist, ohm_unit

SPECTRA, DRAWS = 3, 8


@dataclass(frozen=True)
class Variants:
    """`measured` is (spectra, F), and `varied` (spectra, draws, F)."""

    grid_hz: Floats
    measured: Complexes
    varied: Complexes

    @classmethod
    def of(cls, augment: Callable[..., Any], z_ohm: Complexes, grid_hz: Floats) -> Self:
        """For a small, a middling and a large one of these spectra."""
        by_size = np.argsort(np.abs(z_ohm).mean(axis=1))
        measured = z_ohm[by_size[(len(z_ohm) * np.linspace(0.1, 0.9, SPECTRA)).astype(int)]]
        rows = measured.repeat(DRAWS, axis=0)
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            real, imag = augment(
                *(torch.tensor(x).float() for x in (rows.real, rows.imag, grid_hz))
            )
        return cls(
            grid_hz, measured, (real.numpy() + 1j * imag.numpy()).reshape(SPECTRA, DRAWS, -1)
        )

    def add_to(self, page: Page, tag: str = "") -> None:
        figure, unit = new_figure(10, 5.5), ohm_unit(self.measured)
        panels = figure.subplots(2, SPECTRA).T
        for (curve, change), own, varied in zip(panels, self.measured, self.varied, strict=True):
            nyquist(curve, varied, unit, color="C1", linewidth=0.8, alpha=0.7)
            nyquist(curve, own, unit, color="k", linestyle="", marker=".", markersize=4)
            shares = np.abs(varied - own) / np.abs(own).clip(1e-30)
            change.semilogx(self.grid_hz, 100 * shares.T, color="C1", linewidth=0.8)
            change.set(xlabel="Frequency (Hz)", ylabel="Change (% of |Z|)")
        page.heading("Augmentation")
        caption = f"Three training spectra in black{tag}, and {DRAWS} variants of each in orange."
        page.figure("augmentation", figure, caption)
