"""A fit's options and what its batch settled, as a model that can be saved and used again."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError, require_type
from eisdl.fitting.batch import fit_all
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.evidence import bic
from eisdl.fitting.misfit import advice
from eisdl.fitting.per_spectrum import fit_each
from eisdl.fitting.points import chosen_points
from eisdl.fitting.problem import check_weighting
from eisdl.fitting.ranking import TOTAL
from eisdl.fitting.results import Fits, fit_columns, warn_unconverged
from eisdl.fitting.selection import choose, learn_prior
from eisdl.fitting.sharing import Shared, SharedValues, fit_shared, share_groups, shared_values
from eisdl.fitting.stepwise import SearchSpace
from eisdl.fitting.time_constants import derived_units
from eisdl.fitting.validity import Validity, validity
from eisdl.saving.model import Graph, Model, Settings, Tensors
from eisdl.spectra import Spectra

log = logging.getLogger(__name__)


@dataclass(eq=False)
class FitModel(Model):
    """`search` is "best", "auto" or None. The fields from `circuit` on are settled by a batch."""

    kind = "fit"
    framework = "numpy"

    search: str | None
    space: SearchSpace
    window_hz: tuple[float, float] | None
    drop_outliers: bool
    shared: Shared
    pool: bool
    circuit: Circuit | None = None
    prior: BatchPrior | None = None
    ambiguous: tuple[str, ...] = ()
    shared_values: SharedValues = field(default_factory=dict)

    @property
    def is_for_each(self) -> bool:
        """Whether each spectrum gets a circuit of its own, which leaves nothing to settle."""
        return self.search == "auto" or (not self.search and len(self.space.named) > 1)

    def predict(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        require_type("spectra", spectra, Spectra)
        spectra.require_some("predict")
        table = self.fit(spectra)[0]
        if table["misfit"].any():
            log.warning("A saved fit keeps its circuit and options. `eisdl fit` chooses them anew.")
        if self.ambiguous:
            log.warning("These depend on the choice of circuit: %s.", ", ".join(self.ambiguous))
        return table

    def fit(self, spectra: Spectra) -> tuple[pd.DataFrame, Self]:
        """The table of fits, and this model with whatever was still open settled by them."""
        spectra, dropped = chosen_points(spectra, self.window_hz, self.drop_outliers)
        checked = validity(spectra)
        if self.is_for_each:
            columns, settled = _fit_each(spectra, self.space, checked), self
        else:
            settled = self if self.circuit is not None else self._with_circuit(spectra, checked)
            columns, settled = settled._fit_all(spectra, checked)
        table = spectra.with_results(columns | dropped)
        warn_unconverged(table)
        return table, settled

    def _with_circuit(self, spectra: Spectra, checked: Validity) -> Self:
        space = self.space
        if self.search:
            circuit, _, prior, ambiguous = choose(spectra, space, checked)
            return replace(self, circuit=circuit, prior=prior, ambiguous=ambiguous)
        [circuit] = space.named
        if not self.pool:
            return replace(self, circuit=circuit)
        prior = learn_prior(spectra, circuit, space.limits(circuit), space.weighting)
        return replace(self, circuit=circuit, prior=prior)

    def _fit_all(self, spectra: Spectra, checked: Validity) -> tuple[dict[str, Any], Self]:
        assert self.circuit is not None
        circuit, weighting, settled = self.circuit, self.space.weighting, self
        limits = self.space.limits(circuit)
        groups = share_groups(spectra, self.shared, self.shared_values)
        fits = fit_all(spectra, circuit, limits, weighting, self.prior)
        if groups:
            fits = fit_shared(spectra, circuit, limits, weighting, groups, fits, self.prior)
            settled = replace(self, shared_values=shared_values(circuit, groups, fits))
        _advise(spectra, circuit, fits, checked, self.space)
        columns = fit_columns(circuit, fits, checked)
        if self.search:
            columns = {"circuit": circuit.text, **columns, "ambiguous": " ".join(self.ambiguous)}
        if self.prior is not None:
            columns |= {TOTAL: fits.arcs_ohm, f"{TOTAL}_stderr": fits.arcs_stderr}
        return columns, settled

    def state(self) -> tuple[Settings, Tensors]:
        space = self.space
        return {
            "search": self.search,
            "circuits": [circuit.text for circuit in space.named],
            "fixed": {name: float(value) for name, value in space.fixed.items()},
            "bounds": {name: _ends(pair) for name, pair in space.bounds.items()},
            "weighting": space.weighting,
            "window_hz": None if self.window_hz is None else _ends(self.window_hz),
            "drop_outliers": bool(self.drop_outliers),
            "shared": self.shared,
            "pool": bool(self.pool),
            "circuit": None if self.circuit is None else self.circuit.text,
            "prior": None if self.prior is None else self.prior.state(),
            "ambiguous": list(self.ambiguous),
            "shared_values": self.shared_values,
        }, {}

    @classmethod
    def restore(cls, settings: Settings, tensors: Tensors) -> Self:
        search, shared, weighting = settings["search"], settings["shared"], settings["weighting"]
        check_weighting(weighting)
        named = [Circuit(text) for text in settings["circuits"]]
        limits = settings["fixed"], settings["bounds"]
        space = SearchSpace(named, bool(search), *limits, weighting, list(shared))
        window_hz = settings["window_hz"]
        if window_hz is not None:
            low, high = window_hz
            window_hz = low or 0.0, np.inf if high is None else high
        model = cls(search, space, window_hz, settings["drop_outliers"], shared, settings["pool"])
        model.ambiguous = tuple(settings["ambiguous"])
        model.shared_values = settings["shared_values"]
        if not model.is_for_each:
            model.circuit = Circuit(settings["circuit"])
            if settings["prior"] is not None:
                model.prior = BatchPrior.restore(settings["prior"], len(model.circuit.units))
        return model

    def graph(self) -> Graph:
        raise EisdlError("A saved fit has no ONNX form. For that, train model=ecm_unsupervised.")


def _ends(pair: Any) -> list[float | None]:
    """For JSON, in which an open end is null."""
    return [float(end) if end is not None and np.isfinite(end) else None for end in pair]


def _advise(
    spectra: Spectra, circuit: Circuit, fits: Fits, checked: Validity, space: SearchSpace
) -> None:
    chosen = space.built_in
    if note := advice(spectra, circuit, fits.parameters, fits.residual_pct, checked, chosen=chosen):
        if space.weighting == "unit" or space.fixed or space.bounds or space.required:
            note += " Your own weighting, or a fixed, bounded or shared value, may be the cause."
        log.warning("%s", note)


def _fit_each(spectra: Spectra, space: SearchSpace, checked: Validity) -> dict[str, Any]:
    """Each spectrum's columns from its own circuit. Parameters that it lacks are NaN."""
    parts, by_circuit = [], fit_each(spectra, space)
    commonest = max(by_circuit, key=lambda group: len(group.rows)).circuit
    for circuit, rows, fits in by_circuit:
        won, verdicts = spectra[rows], checked.take(rows)
        score = bic(fits.cost, won.n_points, space.limits(circuit))
        columns = {"circuit": circuit.text, **fit_columns(circuit, fits, verdicts), "bic": score}
        parts.append(pd.DataFrame(columns).set_axis(rows))
        if circuit is commonest:
            _advise(won, circuit, fits, verdicts, space)
    table = pd.concat(parts).sort_index()
    # Every circuit's parameters come first, then the derived values, and then the flags.
    derived = {name for group in by_circuit for name in derived_units(group.circuit)}
    last = [name for name in table.columns if name.removesuffix("_stderr") in derived]
    last += list(parts[0].loc[:, "residual_pct":].columns)
    return {name: table[name].array for name in [*table.columns.drop(last), *last]}
