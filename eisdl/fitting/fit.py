"""Fitting a circuit to spectra, with no guess and no trained model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError, require_type
from eisdl.fitting import candidates
from eisdl.fitting.model import FitModel
from eisdl.fitting.problem import Bounds, Limits, check_weighting
from eisdl.fitting.sharing import parse_share, share_groups
from eisdl.fitting.stepwise import SearchSpace
from eisdl.saving.store import check_model_folder, save_model
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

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
    save: PathLike | None = None,
) -> pd.DataFrame:
    """A row a spectrum: labels, each parameter and its `_stderr`, `residual_pct` and flags.

    Each arc also gets its time constant and capacitance, such as `R1_tau_s`. `misfit` marks a fit
    far above its spectrum's noise, and `lin_kk` is the verdict of `check` on the fitted points.

    `circuit` is a string or a preset; "best", for one chosen circuit; or "auto" or a list of
    candidates, for a choice for each spectrum. A choice is named in the column `circuit`.
    `bounds` maps a parameter to (lower, upper), either of which may be None. `share` names
    parameters with one value for the batch ("L0") or for each value of a label ("L0:cell").
    `drop_outliers` leaves out single bad points, and lists them in `dropped_hz`. `pool` lets the
    batch inform the weak parameters of a named circuit, as "best" always does. `save` names a
    folder for the circuit, options and prior, so that `load_model(save).predict` fits later
    spectra in the same way.
    """
    require_type("spectra", spectra, Spectra)
    require_type("fixed", fixed, Mapping, optional=True)
    require_type("bounds", bounds, Mapping, optional=True)
    mode, named = parse_circuits(circuit)
    check_weighting(weighting)
    spectra.require_some("fit")
    shared = parse_share(share)
    share_groups(spectra, shared)
    space = SearchSpace(
        named=named,
        built_in=bool(mode),
        fixed=fixed or {},
        bounds=bounds or {},
        weighting=weighting,
        required=list(shared),
    )
    check_names(space)
    model = FitModel(mode, space, window_hz, drop_outliers, shared, pool)
    if model.is_for_each and shared:
        raise EisdlError("A shared parameter needs one circuit for all. Name one, or use best.")
    if model.is_for_each and pool:
        raise EisdlError("Pooling needs one circuit for all. Name one, or use best.")
    if save is not None:
        check_model_folder(save, FitModel.kind)
    table, settled = model.fit(spectra)
    if save is not None:
        save_model(settled, save)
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
