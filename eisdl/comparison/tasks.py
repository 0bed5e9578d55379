"""Runs gathered into tasks, with their models paired by test cell. A task is data and a target."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eisdl.comparison.intervals import (
    FEWEST_CELLS,
    balancing_weights,
    behind_intervals,
    error_pct_interval,
    mae_interval,
)
from eisdl.comparison.names import as_overrides, data_names, grouped, model_names, typed_options
from eisdl.comparison.runs import ScoredRun
from eisdl.errors import EisdlError
from eisdl.spectra import natural_key

BEST, BEHIND, UNCLEAR = "best", "behind", "not shown to be behind"
TOO_FEW, ALONE = "too few cells to say", "the only model"
# A model may skip a few spectra that lack its frequencies. Any more is another test.
_LEAST_SHARED = 0.9
_SPLIT_KEYS = (
    "split.group_by",
    "split.score_copies",
    "split.new_measurement",
    "split.test_only",
    "split.test_where",
)

Models = dict[str, list[ScoredRun]]


@dataclass(frozen=True)
class Task:
    """`scores` has a row a model, best first. `errors` is the MAE by model (rows) and cell."""

    title: str
    target: str
    simulated: bool
    scores: pd.DataFrame
    errors: pd.DataFrame
    notes: list[str]


def tasks_of(runs: Sequence[ScoredRun]) -> list[Task]:
    data = data_names(runs)
    tasks = grouped(runs, lambda run: (data[run], run.target))
    names = model_names(list(tasks.values()))
    return [_task(*key, grouped(tasks[key], names.__getitem__)) for key in sorted(tasks)]


def _task(data: str, target: str, models: Models) -> Task:
    _require_one_split(models)
    tests = {name: _mean_over_seeds(runs) for name, runs in models.items()}
    shared, notes = _shared_spectra(tests, models)
    tests = {name: table.loc[shared] for name, table in tests.items()}
    first = next(iter(models.values()))
    if is_text := first[0].is_text:
        truth = pd.concat(run.tests for run in first).groupby(["cell", "spectrum"])["truth"].first()
        weights = balancing_weights(truth.loc[shared])
        tests = {
            name: table.assign(error=table["error"] * weights) for name, table in tests.items()
        }
    by_cell = {name: table["error"].groupby("cell").mean() for name, table in tests.items()}
    errors = pd.DataFrame(by_cell).T
    errors = errors[sorted(errors.columns, key=natural_key)]
    counts = shared.get_level_values("cell").value_counts()[errors.columns].to_numpy(float)
    simulated = any(run.simulated for runs in models.values() for run in runs)

    rows = []
    gaps = zip(models, *behind_intervals(errors.to_numpy(), counts), strict=True)
    for name, behind, behind_low, behind_high in gaps:
        runs, own = models[name], errors.loc[name].to_numpy()
        mae_low, mae_high = (error_pct_interval if is_text else mae_interval)(own, counts)
        rows.append(
            {
                "data": data,
                "target": target,
                "model": name,
                "mae": np.average(own, weights=counts),
                "mae_low": mae_low,
                "mae_high": mae_high,
                "behind": behind,
                "behind_low": behind_low,
                "behind_high": behind_high,
                "verdict": _verdict(behind, behind_low) if len(models) > 1 else ALONE,
                "cells": len(counts),
                "spectra": len(shared),
                "seeds": len({run.seed for run in runs}),
                "top1_pct": np.average(
                    [run.top1_pct for run in runs], weights=[len(run.tests) for run in runs]
                ),
                "coverage_pct": 100 * tests[name]["covered"].mean(),
                "interval_width": tests[name]["width"].mean(),
                "seconds": _seconds(runs),
                "simulated": simulated,
                "options": as_overrides(typed_options(runs[0])),
                "measure": "balanced_error_pct" if is_text else "mae",
            }
        )
    scores = pd.DataFrame(rows).sort_values(["mae", "model"], ignore_index=True)
    title = f"{data}, {target}" + (" (simulated data)" if simulated else "")
    if is_text:
        notes.append(
            "This label is text, so its error is the balanced one: the mean over classes, in %."
        )
    notes += _cautions(models, len(counts))
    return Task(title, target, simulated, scores, errors.loc[scores["model"]], notes)


def _verdict(behind: float, behind_low: float) -> str:
    if np.isnan(behind_low):
        return TOO_FEW
    if behind == 0:
        return BEST
    return BEHIND if behind_low > 0 else UNCLEAR


def _mean_over_seeds(runs: list[ScoredRun]) -> pd.DataFrame:
    """A row a test spectrum. Errors are averaged: averaged answers would score an ensemble."""
    table = pd.concat([run.tests.assign(seed=run.seed) for run in runs])
    table = table.drop(columns="truth", errors="ignore")
    return table.groupby(["cell", "spectrum", "seed"]).mean().groupby(["cell", "spectrum"]).mean()


def _seconds(runs: list[ScoredRun]) -> float:
    """The time of one seed, whose folds may be runs of their own."""
    by_folds = grouped(runs, lambda run: run.folds).values()
    return float(sum(np.mean([run.seconds for run in same]) for same in by_folds))


def _require_one_split(models: Models) -> None:
    first, *others = (run for runs in models.values() for run in runs)
    for run in others:
        if _split_options(run) != _split_options(first):
            own = [as_overrides(_split_options(r)) for r in (first, run)]
            raise _unpaired(first, run, f"the first has {own[0]}, and the second {own[1]}")
    reference, *rest = models.values()
    for runs in rest:
        if _folds(runs) != _folds(reference):
            own = [_listed(_folds(model)) for model in (reference, runs)]
            cause = f"the first model holds out {own[0]}, and the second {own[1]}"
            raise _unpaired(reference[0], runs[0], cause)
    for runs in models.values():
        for run in runs:
            own_cells, first_cells = set(run.tests["cell"]), set(runs[0].tests["cell"])
            if own_cells & first_cells and run.folds != runs[0].folds:
                own = [_listed(r.folds) for r in (runs[0], run)]
                cause = f"the first holds out {own[0]}, and the second {own[1]}"
                raise _unpaired(runs[0], run, cause)


def _split_options(run: ScoredRun) -> dict[str, str]:
    given = {key: value for key, value in run.config.items() if key.startswith(_SPLIT_KEYS)}
    return {"split.group_by": "cell", "split.score_copies": "false"} | given


def _folds(runs: list[ScoredRun]) -> frozenset[str]:
    return frozenset(fold for run in runs for fold in run.folds)


def _listed(folds: frozenset[str]) -> str:
    names = [name or "some spectra" for name in sorted(folds, key=natural_key)]
    text = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
    return f"{text} in turn" if len(names) > 1 else text


def _unpaired(first: ScoredRun, second: ScoredRun, cause: str) -> EisdlError:
    return EisdlError(
        f"{first.folder} and {second.folder} cannot be paired, because their splits differ: "
        f"{cause}. Train them with the same split and task.protocol, or compare them apart."
    )


def _shared_spectra(tests: dict[str, pd.DataFrame], models: Models) -> tuple[pd.Index, list[str]]:
    """The spectra that every model answers, and a note if those are not all."""
    answered = pd.DataFrame({name: table["error"] for name, table in tests.items()}).notna()
    shared = answered.index[answered.all(axis=1)]
    if len(shared) == len(answered):
        return shared, []
    fewest = answered.sum().idxmin()
    # A model that is given the first labels is scored on later spectra alone, however few.
    is_given = any(
        runs[0].config.get("task.history") == "first_labelled" for runs in models.values()
    )
    if len(shared) < (1 if is_given else _LEAST_SHARED * len(answered)):
        other = answered[~answered[fewest]].sum().idxmax()
        cause = f"only {len(shared)} of the {len(answered)} test spectra are scored by every model"
        raise _unpaired(models[fewest][0], models[other][0], cause)
    lack = "is given the label of" if is_given else "has no answer for"
    return shared, [
        f"{fewest} {lack} some spectra, so all models are scored on the {len(shared)} "
        f"of {len(answered)} that all answer."
    ]


def _cautions(models: Models, cells: int) -> list[str]:
    notes, first_model = [], next(iter(models.values()))
    if cells < FEWEST_CELLS:
        crossed = len(_folds(first_model)) > 1
        advice = "" if crossed else " task.protocol=k_fold tests on every cell."
        if set(first_model[0].tests["cell"]) == {""}:
            advice = " The spectra have no cell label, so they count as one cell."
        notes.append(
            f"Too few cells to say which model is better: that takes {FEWEST_CELLS} test cells, "
            f"and this has {cells}.{advice}"
        )
    split = _split_options(first_model[0])
    if split["split.group_by"] != "cell":
        notes.append(
            f"The split is by {split['split.group_by']}, but the intervals take the cells as "
            "independent. They are too narrow if cells of one group err alike."
        )
    if split["split.score_copies"] == "true":
        notes.append("Copies of training spectra are scored too, which is a looser protocol.")
    for name, runs in models.items():
        if any(run.init_caution for run in runs):
            notes.append(f"{name} began from a model that may have seen the test cells.")
        for same in grouped(runs, lambda run: (run.seed, run.folds)).values():
            if len(same) > 1:
                notes.append(
                    f"{same[0].folder} and {same[1].folder} are both {name} with seed "
                    f"{same[0].seed}, and are averaged."
                )
    return notes
