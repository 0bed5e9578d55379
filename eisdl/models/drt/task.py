"""Training the DRT network on simulated spectra, and on measured ones with the physics loss."""

import logging

import numpy as np
import torch

from eisdl.analysis.drt.solver import solver_estimate
from eisdl.analysis.drt.table import statuses
from eisdl.errors import EisdlError
from eisdl.fitting.validity import LinKK
from eisdl.models.drt.data import GroupedBatches, grouped, labelled, simulated_sets, thinned
from eisdl.models.drt.module import DrtModule
from eisdl.models.drt.report import training_page, training_summary
from eisdl.models.drt.scores import calibrated, simulated_scores
from eisdl.options import Count, Whole
from eisdl.spectra import Spectra
from eisdl.training.choosing import held_for_test
from eisdl.training.data import Batch
from eisdl.training.run import Outcome, Run
from eisdl.training.settings import build

log = logging.getLogger(__name__)

# With fewer, too little is left once some are hidden.
_LEAST_POINTS = 8
_SCORED_DRAWS = 1000


def train_drt(
    run: Run,
    spectra: Spectra,
    *,
    simulated: Whole,
    measured: Whole,
    validation: Count,
    batch_size: Count,
) -> Outcome:
    cfg = run.cfg
    if not simulated + measured:
        raise EisdlError("There is nothing to train on. Raise task.simulated or task.measured.")
    *first, zarc_stream = np.random.default_rng(run.seed).spawn(6)
    streams = iter(first)
    drawn, valid, test = (
        simulated_sets(count, next(streams)) for count in (simulated, validation, validation)
    )
    valid_sets, test_sets = list(valid), list(test)

    with run.stage() as stage:
        module = build(cfg, "model", without=["batch_size"])()
        shown, split_text, train, hidden = spectra, None, [], []
        if measured:
            split = held_for_test(spectra, cfg.split, run.seed)
            shown, split_text = spectra[split.held], split.description
            train = _draws(_sound(spectra[split.kept], "train on"), measured, next(streams))
            hidden = _draws(_sound(shown, "test on"), min(measured, _SCORED_DRAWS), next(streams))
        before = _hidden_misfit(module, hidden)
        train = [*grouped(map(labelled, drawn)), *train]
        data = GroupedBatches(train, grouped(map(labelled, valid_sets)), batch_size, run.seed)
        history = stage.fit(module, data)

    zarcs = list(simulated_sets(validation, zarc_stream, one_zarc=True))
    model = calibrated(module.frozen(), valid_sets, zarcs)
    table = model.predict(shown)
    metrics = {"test_median_residual_pct": float(table["residual_pct"].median())}
    if measured:
        metrics["test_hidden_misfit_before"] = before
        metrics["test_hidden_misfit"] = _hidden_misfit(module, hidden)
    for prefix, method, sets in (
        ("val", model.estimate, valid_sets),
        ("synthetic_test", model.estimate, test_sets),
        ("synthetic_test_solver", solver_estimate, test_sets),
    ):
        metrics |= {f"{prefix}_{name}": x for name, x in simulated_scores(method, sets).items()}
    metrics["weights"] = sum(x.size for x in model.weights.values())
    source = f"{cfg.data.get('name', 'data')}{' (simulated)' if run.simulated else ''}"
    summary = training_summary(source, split_text, metrics)
    return Outcome(model, metrics, training_page(summary, history, model, shown), table, summary)


def _sound(spectra: Spectra, purpose: str) -> Spectra:
    """The network must not learn to explain drift."""
    rows = np.flatnonzero((statuses(spectra) == 0) & (spectra.n_points >= _LEAST_POINTS))
    if len(rows):
        rows = rows[LinKK().table(spectra[rows])["verdict"].to_numpy() != "fail"]
    cause = f"fail Lin-KK, are unusable or have fewer than {_LEAST_POINTS} points"
    if not len(rows):
        raise EisdlError(f"All spectra to {purpose} {cause}. See `eisdl check`.")
    if left := len(spectra) - len(rows):
        log.warning("%d of the spectra to %s %s, and are left out.", left, purpose, cause)
    return spectra[rows]


def _draws(spectra: Spectra, count: int, rng: np.random.Generator) -> list[Batch]:
    return grouped(thinned(spectra[np.resize(rng.permutation(len(spectra)), count)], rng))


@torch.no_grad()
def _hidden_misfit(module: DrtModule, groups: list[Batch]) -> float:
    """The geometric mean of χ² a hidden value. Near 1, only noise is left."""
    losses = []
    for group in groups:
        batch = {name: x.double() for name, x in group.items()}
        losses.append(module.hidden_misfit(batch, module.answer(batch).rounds[-1].gamma))
    return float(torch.cat(losses).mean().expm1()) if losses else np.nan
