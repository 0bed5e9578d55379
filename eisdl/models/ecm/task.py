"""From measured spectra to a scored ECM model: split, fit references, synthesise, train."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf

from eisdl.augment.references import References
from eisdl.augment.synthetic import JointGenerator
from eisdl.errors import EisdlError
from eisdl.fitting.problem import Limits
from eisdl.fitting.tally import Tally
from eisdl.models.ecm import architectures
from eisdl.models.ecm.choice import chosen_circuit, circuit_advice, pooled_prior
from eisdl.models.ecm.data import SyntheticSpectra
from eisdl.models.ecm.frozen import FrozenNetwork
from eisdl.models.ecm.model import EcmModel
from eisdl.models.ecm.plain import POLAR, body_sizes
from eisdl.models.ecm.recipe import generator_and_transforms, measured, own_scores
from eisdl.models.ecm.report import training_page, training_summary
from eisdl.models.ecm.scores import arc_shares, held_out_scores, network_scores
from eisdl.networks.architecture import Architecture, smallest_batch
from eisdl.options import Count
from eisdl.reports.variants import Variants
from eisdl.saving.model import TrainedNetwork
from eisdl.saving.seen import Seen
from eisdl.spectra import Floats, Spectra
from eisdl.training.choosing import held_for_test
from eisdl.training.circuit import one_circuit
from eisdl.training.recipe import composed, own_loss, own_metrics
from eisdl.training.run import Outcome, Run
from eisdl.training.settings import build
from eisdl.training.splits import validation_split

log = logging.getLogger(__name__)

# With fewer training cells, none can be spared for validation.
_CELLS_TO_SPARE_ONE = 5
_SPECTRA_TO_SPARE_SOME = 10
# Longer sweeps would slow training down, and lose little on the grid.
_LONGEST_SWEEP = 256
# A plain network cannot see and correct its own error, so it must be shown a wider range of cells.
_PLAIN_WIDENING = 3


def train_ecm(
    run: Run,
    spectra: Spectra,
    *,
    batch_size: int,
    max_references: Count,
    references: Any,
    ranges: Any,
    pool: bool = False,
) -> Outcome:
    cfg = run.cfg
    named = one_circuit(cfg.data.get("circuit", "two_arc") if cfg.circuit is None else cfg.circuit)
    if named is None and references:
        raise EisdlError("task.references give one circuit's parameters. Name it in place of best.")
    plain = _plain_network(cfg)

    split = held_for_test(spectra, cfg.split, run.seed)
    grid_hz = run.grid_hz(spectra[split.kept])
    known, test = _covering(spectra[split.kept], grid_hz), _covering(spectra[split.held], grid_hz)
    train, valid = _spare_validation(known, run.seed)
    (generator, transforms), loss = generator_and_transforms(run, train), own_loss(run)
    if plain is not None and isinstance(generator, JointGenerator):
        generator = replace(generator, widening=_PLAIN_WIDENING * generator.widening)
    functions, start = own_metrics(run), run.start() if plain else None
    for name in (name for name in functions if name.endswith(("residual_pct", "error_pct"))):
        raise EisdlError(f"metrics.{name} is named like a built-in score. Give it another name.")
    measured(functions, train.z_ohm, 1.01 * train.z_ohm)
    if named is None:
        circuit, limits, prior = chosen_circuit(run.folder, known, ranges)
    else:
        circuit, limits = named, Limits.of(named, None, ranges)
        prior = pooled_prior(run.folder, known, circuit, limits) if pool else None
    if references:
        given = instantiate(references) if "_target_" in references else references
        anchors = replace(References.given(circuit, grid_hz, given, limits), prior=prior)
    else:
        rows = np.sort(np.random.default_rng(run.seed).permutation(len(train))[:max_references])
        some = train[rows]
        # A user's part reads spectra on one grid.
        on_grid = plain or transforms or loss
        sweeps = some if not on_grid and _own_points_matter(some, grid_hz, cfg.model) else None
        anchors = References.fitted(circuit, grid_hz, some.on_grid(grid_hz), limits, sweeps, prior)

    data = SyntheticSpectra(generator, anchors, batch_size, run.seed)
    sizes = body_sizes(circuit, len(grid_hz))
    if plain is not None:
        plain.require_trainable(sizes, smallest_batch(len(data.training_set.z_ohm), batch_size))
    with run.stage() as stage:
        if plain is None:
            module = build(cfg, "model", without=["batch_size"])(anchors, data.training_set)
        else:
            kind = build(cfg, "model", without=["batch_size", "architecture", "hidden"])
            module = kind(anchors, data.training_set, plain=plain)
        like = TrainedNetwork({}, POLAR, sizes[:-1])
        notes = [start.give_to([module.network.body], like)] if start else []
        variants = None
        if transforms:
            z_ohm = train.on_grid(grid_hz)
            tensors = (torch.tensor(x).float() for x in (z_ohm.real, z_ohm.imag, grid_hz))
            module.augment = composed(transforms).fit(*tensors)
            variants = Variants.of(module.augment, z_ohm, grid_hz)
        if loss is not None:
            module.use_loss(loss, data.training_set)
        untrained = module.validation_loss(data)
        history = stage.fit(module, data)
    # The network's outputs are bounded, so a diverged loss need not be infinite.
    if not (trained := module.validation_loss(data)) <= untrained + abs(untrained) + 0.1:
        raise EisdlError(
            f"The loss diverged, from {untrained:.3g} before training to {trained:.3g} after it. "
            f"Lower optimizer.lr (it is {cfg.optimizer.get('lr')})."
        )
    if plain is not None:
        plain.require_savable(module.network.body, sizes)

    valid = valid or Spectra.from_arrays(grid_hz, data.validation_set.z_ohm)
    network = FrozenNetwork.of(module.network, grid_hz).pruned(valid[:: 1 + len(valid) // 2000])
    model = EcmModel.with_alarm(network, train, valid)
    model.chosen, model.prior = named is None, prior
    table, metrics = held_out_scores(model, test)
    metrics |= network_scores("val", model, valid)
    metrics |= own_scores("val", functions, model, valid) | own_scores(
        "test", functions, model, test
    )
    model.seen = Seen.of(known) | (start.seen if start else None)
    drawn = Spectra.from_arrays(grid_hz, data.test_set.z_ohm)
    metrics |= network_scores("synthetic_test", model, drawn, data.test_set.parameters)
    shares = arc_shares(model, known)
    metrics |= {
        "anomaly_threshold_pct": model.alarm.residual_pct,
        "arcs_in_use": int(shares["in use"].sum()),
        "weights": sum(weights.numel() for weights in module.network.parameters()),
    }
    source = f"{cfg.data.get('name', 'data')}{' (simulated)' if run.simulated else ''}"
    summary = training_summary(circuit, source, split.description, split.by_cell, metrics, shares)
    summary.insert(2, _medians(metrics))
    epochs, most_epochs = len(history), cfg.trainer.max_epochs
    if getattr(module, "cooldown_from", None) is not None and epochs < most_epochs:
        summary.append(
            f"Training ended after {epochs} of {most_epochs} epochs, as the median residual on "
            f"synthetic spectra was under {module.enough_pct:g}%. "
            "model.enough_pct=0 trains them all."
        )
    caution = start.caution(test) if start else None
    summary += [*notes, caution] if caution else notes
    summary += circuit_advice(known, model)
    page = training_page(source, summary, metrics, history, shares, model, test, table)
    if variants:
        variants.add_to(page, " (simulated)" * run.simulated)
    # Only now, as the page counts the bad fits beside their plots.
    summary += Tally().add(table).lines()
    return Outcome(model, metrics, page, table, summary)


def _plain_network(cfg: Any) -> Architecture | None:
    """The architecture that `network=` names, if it does."""
    if not cfg.get("network"):
        return None
    options: Any = OmegaConf.to_container(cfg.network)
    return Architecture.from_config(options)


def _medians(metrics: dict[str, float]) -> str:
    return (
        f"Median residual: {metrics['test_median_residual_pct']:.3g}% alone, "
        f"{metrics['test_refined_median_residual_pct']:.3g}% refined, "
        f"{metrics['test_best_fit_median_residual_pct']:.3g}% for the best fit."
    )


def _own_points_matter(spectra: Spectra, grid_hz: Floats, model: Any) -> bool:
    """Where sweeps differ, the best fit of a spectrum is not that of its values on the grid."""
    able = "architecture" in model and architectures.named(model.architecture).reads_sweeps
    width = spectra.z_ohm.shape[1]
    return able and spectra.shared_grid_hz is None and len(grid_hz) <= width <= _LONGEST_SWEEP


def _covering(spectra: Spectra, grid_hz: Floats) -> Spectra:
    """The spectra that a network can take: they span its grid, and are nowhere zero."""
    usable = spectra.covers(grid_hz) & (spectra.z_ohm != 0).all(axis=1)
    if usable.all():
        return spectra
    example = spectra.name(int(usable.argmin()))
    cause = (
        f"{(~usable).sum()} of {len(usable)} spectra, such as {example}, "
        f"do not span {grid_hz[0]:g} to {grid_hz[-1]:g} Hz or hold an impedance of zero"
    )
    if not usable.any():
        raise EisdlError(f"{cause}. Train and test on spectra from one kind of sweep.")
    log.warning("%s. They are left out.", cause)
    return spectra[usable]


def _spare_validation(spectra: Spectra, seed: int) -> tuple[Spectra, Spectra | None]:
    """Measured spectra that give no reference, to calibrate the anomaly threshold on."""
    if spectra.duplicate_groups().max() + 1 < _SPECTRA_TO_SPARE_SOME:
        log.warning("There are too few spectra to spare some, so validation uses simulated ones.")
        return spectra, None
    split = validation_split(spectra, _CELLS_TO_SPARE_ONE, 0.2, seed)
    return spectra[split.kept], spectra[split.held]
