"""Fitting a circuit to spectra, with no guess and no trained model."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError, require_type
from eisdl.fitting import candidates
from eisdl.fitting.batch import fit_all
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.evidence import bic
from eisdl.fitting.misfit import advice
from eisdl.fitting.per_spectrum import fit_each
from eisdl.fitting.points import chosen_points
from eisdl.fitting.problem import Bounds, Limits, check_weighting
from eisdl.fitting.results import Fits, fit_columns, warn_unconverged
from eisdl.fitting.selection import choose, learn_prior
from eisdl.fitting.sharing import fit_shared, share_groups
from eisdl.fitting.stepwise import SearchSpace
from eisdl.fitting.time_constants import derived_units
from eisdl.fitting.validity import Validity, validity
from eisdl.spectra import Spectra

log = logging.getLogger(__name__)

Circuits = str | Circuit | Sequence[str | Circuit]


def fit(
    spectra: Spectra,
    circuit: Circuits = "best",
    *,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    window_hz: tuple[float, float] | None = None,
    weighting: str = "modulus",
    share: str | Sequence[str] = (),
    drop_outliers: bool = False,
    pool: bool = False,
) -> pd.DataFrame:
    """A row a spectrum: labels, each parameter and its `_stderr`, `residual_pct` and flags.

    Each arc also gets its time constant and capacitance, such as `R1_tau_s`. `misfit` marks a fit
    far above its spectrum's noise, and `lin_kk` is the verdict of `check` on the fitted points.

    `circuit` is a string or a preset; "best", for one chosen circuit; or "auto" or a list of
    candidates, for a choice for each spectrum. A choice is named in the column `circuit`.
    `bounds` maps a parameter to (lower, upper), either of which may be None. `share` names
    parameters with one value for the batch ("L0") or for each value of a label ("L0:cell").
    `drop_outliers` leaves out single bad points, and lists them in `dropped_hz`. `pool` lets the
    batch inform the weak parameters of a named circuit, as "best" always does.
    """
    require_type("spectra", spectra, Spectra)
    require_type("fixed", fixed, Mapping, optional=True)
    require_type("bounds", bounds, Mapping, optional=True)
    mode, named = parse_circuits(circuit)
    check_weighting(weighting)
    spectra.require_some("fit")
    shared_groups = share_groups(spectra, share)
    space = SearchSpace(
        named=named,
        built_in=bool(mode),
        fixed=fixed or {},
        bounds=bounds or {},
        weighting=weighting,
        required=list(shared_groups),
    )
    check_names(space)
    for_each = mode == "auto" or (not mode and len(named) > 1)
    if for_each and shared_groups:
        raise EisdlError("A shared parameter needs one circuit for all. Name one, or use best.")
    if for_each and pool:
        raise EisdlError("Pooling needs one circuit for all. Name one, or use best.")
    spectra, dropped = chosen_points(spectra, window_hz, drop_outliers)
    checked = validity(spectra)
    if for_each:
        columns = _fit_each(spectra, space, checked)
    else:
        prior: BatchPrior | None
        if mode:
            chosen, limits, prior = choose(spectra, space, checked)
        else:
            chosen, limits = named[0], space.limits(named[0])
            prior = learn_prior(spectra, chosen, limits, weighting) if pool else None
        fits = fit_all(spectra, chosen, limits, weighting, prior)
        if shared_groups:
            fits = fit_shared(spectra, chosen, limits, weighting, shared_groups, fits, prior)
        _advise(spectra, chosen, fits, checked, space)
        columns = fit_columns(chosen, fits, checked)
        if mode:
            columns = {"circuit": chosen.text, **columns}
    table = spectra.with_results(columns | dropped)
    warn_unconverged(table)
    return table


def parse_circuits(circuit: Circuits) -> tuple[str | None, list[Circuit]]:
    """The kind of search (best, auto or None), and the circuits that are named outright."""
    several = isinstance(circuit, Iterable) and not isinstance(circuit, str)
    given: list[Any] = list(circuit) if several else [circuit]  # type: ignore[arg-type]
    if not given:
        raise EisdlError("No circuit is given. Name a circuit string, a preset, best or auto.")
    words = [str(each).strip().lower() for each in given]
    searches = {*words} & {"best", "auto"}
    if len(searches) > 1:
        raise EisdlError(
            "best chooses one circuit for all spectra, and auto one for each. Pick one."
        )
    named = [Circuit(each) for each, word in zip(given, words, strict=True) if word not in searches]
    without_repeats = list({each.text: each for each in named}.values())
    return searches.pop() if searches else None, without_repeats


def check_names(space: SearchSpace) -> None:
    """Every fixed, bounded or shared parameter must belong to some circuit of the search."""
    if len(space.named) == 1 and not space.built_in:
        Limits.of(space.named[0], space.fixed, space.bounds)  # its errors name the circuit
    names = {name for circuit in space.named for name in circuit.parameter_names}
    if space.built_in:
        names |= candidates.parameter_names()
    for name in (*space.fixed, *space.bounds, *space.required):
        if name not in names:
            raise EisdlError(
                f"There is no parameter {name}. The parameters are {', '.join(sorted(names))}."
            )
        if name in space.fixed and name in space.required:
            raise EisdlError(f"{name} is both fixed and shared. Choose one.")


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
