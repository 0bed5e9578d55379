"""What the user is told of a choice of circuit: the ranking, and any rival that is as probable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.misfit import tolerated_pct
from eisdl.fitting.pooling import Pooled
from eisdl.fitting.validity import Validity

_SHOWN = 8
# A lead of this much is taken as clear. It is twice the logarithm of the odds, which are a guide
# only: they rest on the priors' widths.
_DECISIVE = 10.0
# Two circuits disagree if a resistance differs by this factor.
_DISAGREEMENT = 1.1
_CELL_RESISTANCES = ("R0", "R1", "R2", "R3", "R4")


class Ranked(NamedTuple):
    circuit: Circuit
    deviance: float
    fits: Pooled

    @property
    def residual_pct(self) -> float:
        return float(np.median(self.fits.residual_pct))

    @property
    def resistances(self) -> dict[str, float]:
        """The median of each, in ohms."""
        medians = np.median(self.fits.coordinates, axis=0)
        pairs = zip(self.circuit.parameter_names, medians, strict=True)
        return {name: float(np.exp(x)) for name, x in pairs if name in _CELL_RESISTANCES}


def ranking_text(ranked: Sequence[Ranked], tried: int, checked: Validity) -> str:
    """`checked` is of the whole batch."""
    best = ranked[0]
    lines = [
        f"Ranked on {len(best.fits.residual_pct)} of {len(checked.points):,} spectra, from {tried} "
        "candidates:",
        "  parameters  residual, %  2 ln odds against  circuit",
    ]
    for entry in ranked[:_SHOWN]:
        lines.append(
            f"{len(entry.circuit.units):12d} {entry.residual_pct:12.3g} "
            f"{entry.deviance - best.deviance:18.1f}  {entry.circuit}"
        )
    fit = f"Its median residual is {best.residual_pct:.2g}%"
    if not np.isnan(checked.floor_pct).all():
        floor_pct = np.nanmedian(checked.floor_pct)
        if best.residual_pct <= tolerated_pct(floor_pct) and not checked.fails.any():
            fit = f"It reaches the noise, at {best.residual_pct:.2g}%"
        fit += f", where Lin-KK leaves {floor_pct:.2g}%"
    return "\n".join([*lines, f"Chose {best.circuit}. {fit}."])


def doubt_note(ranked: Sequence[Ranked]) -> str | None:
    """A warning, if a circuit that the data do not rule out gives other resistances."""
    best = ranked[0].resistances
    for rival in ranked[1:]:
        if rival.deviance - ranked[0].deviance > _DECISIVE:
            break
        other = rival.resistances
        differences = [
            f"{name} is {_ohms(other.get(name))}, against {_ohms(best.get(name))}"
            for name in _CELL_RESISTANCES
            if _differ(other.get(name), best.get(name))
        ]
        if differences:
            return (
                f"These spectra do not tell {ranked[0].circuit} from {rival.circuit}, in which "
                f"{'; '.join(differences)}. If you know which suits the cell, name that circuit "
                "and pool it."
            )
    return None


def _differ(a: float | None, b: float | None) -> bool:
    if a is None or b is None:
        return a is not b
    return max(a, b) > _DISAGREEMENT * min(a, b)


def _ohms(value: float | None) -> str:
    return "none" if value is None else f"{value:.3g} Ω"
