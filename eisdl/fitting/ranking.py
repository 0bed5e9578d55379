"""Which circuits a batch tells apart, and which parameters depend on those that it does not."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.pooling import Pooled, batch_deviance
from eisdl.fitting.problem import to_parameters
from eisdl.fitting.time_constants import relaxations
from eisdl.spectra import Floats

TOTAL = "r_arcs_ohm"
# A lead of this much is taken as clear. It is twice the logarithm of the odds, which are a guide
# only: they rest on the priors' widths.
_DECISIVE = 10.0
_RESAMPLES = 200
# As a share of the spectra. One odd spectrum is never enough.
_MORE_MISFITS = 0.08
# Two circuits disagree on a parameter if it mostly differs by this share, and by so many errors.
_DISAGREEMENT, _DISAGREEMENT_ERRORS = 0.1, 2


class Ranked(NamedTuple):
    circuit: Circuit
    deviance: float
    fits: Pooled
    misfit_share: float = 0.0

    @property
    def residual_pct(self) -> float:
        return float(np.median(self.fits.residual_pct))

    @property
    def values(self) -> dict[str, Floats]:
        """(N,) for each parameter, and for the arcs' total if there are any."""
        parameters = to_parameters(self.circuit, self.fits.coordinates)
        values = dict(zip(self.circuit.parameter_names, parameters.T, strict=True))
        arcs = [parameters[:, arc.resistance] for arc in relaxations(self.circuit)]
        return values | ({TOTAL: np.sum(arcs, axis=0)} if arcs else {})


def leads(ranked: Sequence[Ranked]) -> tuple[Floats, Floats]:
    """The first circuit's lead over each, and its standard error from resampling the spectra."""
    each = np.array([entry.fits.each_deviance for entry in ranked])
    rows = np.random.default_rng(0).integers(each.shape[1], size=(_RESAMPLES, each.shape[1]))
    resampled = batch_deviance(each[:, rows])
    lead = np.array([entry.deviance - ranked[0].deviance for entry in ranked])
    return lead, (resampled - resampled[0]).std(axis=1)


def not_ruled_out(ranked: Sequence[Ranked]) -> list[Ranked]:
    """Those over which the first has no clear lead, even two standard errors short of it."""
    lead, error = leads(ranked)
    return list(compress(ranked, ~(lead - 2 * error > _DECISIVE)))


def simplest_first(ranked: Sequence[Ranked]) -> list[Ranked]:
    """The one-standard-error rule: of those so near the likeliest, the smallest goes first.

    The evidence passes over the worst fits, and so over an arc that few spectra have. Therefore a
    circuit is out if one that is not ruled out leaves clearly fewer misfits.
    """
    rivals, count = not_ruled_out(ranked), len(ranked[0].fits.residual_pct)
    most = min(entry.misfit_share for entry in rivals) + max(_MORE_MISFITS, 1.5 / count)
    sound = [entry for entry in rivals if entry.misfit_share <= most]
    lead, error = leads(sound)
    near = [sound[0], *compress(sound, lead <= error)]
    chosen = min(near, key=lambda entry: len(entry.circuit.units))
    return [chosen, *(entry for entry in ranked if entry is not chosen)]


def ambiguous(ranked: Sequence[Ranked]) -> dict[str, Ranked]:
    """The first circuit's parameters that some rival lacks or changes, and the first such rival."""
    chosen, found = ranked[0], dict[str, Ranked]()
    own = chosen.values
    # In a coordinate, the standard error is a relative one, or near it for an exponent.
    errors = dict(zip(chosen.circuit.parameter_names, chosen.fits.coordinate_sd.T, strict=True))
    for rival in not_ruled_out(ranked)[1:]:
        other = rival.values
        for name, value in own.items():
            change = np.abs(other.get(name, np.inf) - value) / np.maximum(value, 1e-300)
            least = np.maximum(_DISAGREEMENT, _DISAGREEMENT_ERRORS * errors.get(name, 0))
            if np.median(change / least) > 1:
                found.setdefault(name, rival)
    return {name: found[name] for name in own if name in found}
