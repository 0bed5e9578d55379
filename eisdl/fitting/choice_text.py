"""What the user is told of a choice of circuit: the ranking, and what it leaves unsettled."""

from collections.abc import Mapping, Sequence

import numpy as np

from eisdl.fitting.candidates import ARC_RESISTANCES
from eisdl.fitting.misfit import tolerated_pct
from eisdl.fitting.ranking import TOTAL, Ranked, leads
from eisdl.fitting.validity import Validity

_SHOWN = 8
_CELL_RESISTANCES = ("R0", *ARC_RESISTANCES, TOTAL)


def ranking_text(ranked: Sequence[Ranked], tried: int, checked: Validity) -> str:
    """The chosen circuit comes first. `checked` is of the whole batch."""
    best = ranked[0]
    lines = [
        f"Ranked on {len(best.fits.residual_pct)} of {len(checked.points):,} spectra, from {tried} "
        "candidates:",
        "  parameters  residual, %  2 ln odds against      ±  circuit",
    ]
    for entry, lead, error in zip(ranked[:_SHOWN], *leads(ranked), strict=False):
        lines.append(
            f"{len(entry.circuit.units):12d} {entry.residual_pct:12.3g} {lead:18.1f} {error:6.1f}  "
            f"{entry.circuit}"
        )
    is_likeliest = best.deviance <= min(entry.deviance for entry in ranked[:2])
    why = "" if is_likeliest else ", which is simpler or has fewer misfits, and not clearly behind"
    fit = f"Its median residual is {best.residual_pct:.2g}%"
    if not np.isnan(checked.floor_pct).all():
        floor_pct = np.nanmedian(checked.floor_pct)
        is_near = best.residual_pct <= tolerated_pct(floor_pct)
        if is_near and not best.misfit_share and not checked.fails.any():
            fit = f"It reaches the noise, at {best.residual_pct:.2g}%"
        fit += f", where Lin-KK leaves {floor_pct:.2g}%"
    return "\n".join([*lines, f"Chose {best.circuit}{why}. {fit}."])


def doubt_note(chosen: Ranked, ambiguous: Mapping[str, Ranked]) -> str | None:
    """A warning, if a circuit that the data do not rule out gives other resistances."""
    own = [name for name in _CELL_RESISTANCES if name in chosen.values]
    if not (doubted := [name for name in own if name in ambiguous]):
        return None
    name, rival = doubted[0], ambiguous[doubted[0]]
    settled = ", ".join(name for name in own if name not in doubted) or "none"
    return (
        f"These spectra do not tell {chosen.circuit} from {rival.circuit}, in which {name} is "
        f"{_ohms(rival, name)}, against {_ohms(chosen, name)}. Resistances that depend on the "
        f"circuit: {', '.join(doubted)}. Those that do not, and can be published where a fit has "
        f"no other flag: {settled}. If you know the cell's circuit, name it and pool it."
    )


def _ohms(entry: Ranked, name: str) -> str:
    return f"{np.median(entry.values[name]):.3g} Ω" if name in entry.values else "none"
