"""A baseline's learner: search its grid by cross-validation by cell, then fit the best point."""

import itertools
import logging
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from eisdl.analysis.features import CircuitFit, Features
from eisdl.errors import EisdlError
from eisdl.fitting.selection import choose
from eisdl.fitting.stepwise import SearchSpace
from eisdl.models.baselines.estimators import Indices
from eisdl.models.baselines.model import BaselineModel, Rescaling, joined, rescaled
from eisdl.models.baselines.recipe import Recipe
from eisdl.models.baselines.report import add_search, add_selection
from eisdl.options import Between
from eisdl.reports.page import Page
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.folds import folds
from eisdl.supervised.inputs import temperatures_of
from eisdl.supervised.intervals import HeldOut
from eisdl.supervised.learner import Learned, Learner, Lesson
from eisdl.supervised.target import Estimate, Target
from eisdl.training.circuit import one_circuit

log = logging.getLogger(__name__)

# Readings closer than this belong to one chamber setting, which needs a few spectra to learn from.
_TEMPERATURE_GAP_C = 2.5
_FEWEST_AT_A_TEMPERATURE = 3
_MOST_SEARCHED = 1000
Share = Annotated[float, Between(0, 1)]


@dataclass
class Baseline(Learner):
    """A list in `features`, `normalise`, `threshold` or `settings` is searched.

    The search sees the training spectra alone. It ranks classifiers by top-1 accuracy, then MAE,
    and regressions by MAE. Past `max_spectra`, a random sample is learned from, because some
    methods' cost grows with the cube of the number.
    """

    method: str
    features: str | list[str] = "real_imag"
    normalise: str | list[str] = "zscore"
    threshold: Share | list[Share] = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    by_temperature: bool = False
    inner_folds: Annotated[int, Between(2)] | None = 3
    max_spectra: Annotated[int, Between(2)] | None = None
    circuit: str | None = None
    weighting: str = "modulus"
    bounds: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.recipes = self._grid()
        self.named = one_circuit(self.circuit or CircuitFit.circuit)
        text = (self.circuit if self.named else None) or CircuitFit.circuit
        self.fit = CircuitFit(text, self.weighting, self.bounds if self.named else {})
        self._rankings: dict[int, pd.DataFrame] = {}

    def learn(self, lesson: Lesson) -> Learned:
        rows = _sample(len(lesson.values), self.max_spectra, lesson.seed)
        if len(rows) < len(lesson.values):
            log.warning(
                "%s learns from a random %d of %d spectra; model.max_spectra sets that.",
                *(self.method, len(rows), len(lesson.values)),
            )
        spectra, values, scope = lesson.spectra[rows], lesson.values[rows], lesson.scope
        fit = self._circuit_fit(spectra)
        table = Features(scope.grid_hz, scope.z_ohm(spectra), fit)
        group, temperatures_c = self._groups(temperatures_of(spectra), values)

        searched = _sample(len(rows), _MOST_SEARCHED, lesson.seed)
        classes = pd.Series(values[searched]) if scope.target.names else None
        how: dict[str, Any] = {"seed": lesson.seed, "by": lesson.group_by, "classes": classes}
        splits = folds(spectra[searched], most=self.inner_folds, **how).values()
        pairs = [
            (kept, held)
            for split in splits
            for own in (group == index for index in range(group.max() + 1))
            if len(kept := searched[split.kept][own[searched[split.kept]]]) > 1
            and len(held := searched[split.held][own[searched[split.held]]])
        ]
        recipe, validation, ranking = self._search(table, values, pairs, lesson)
        held_out, rescaling = None, None
        if validation is not None and validation[1].low is not None:
            held_rows = np.concatenate([held for _, held in pairs])
            held_out = HeldOut.of(spectra, held_rows, lesson.group_by)
            rescaling, validation = _rescaling(*validation, held_out)

        x = table[recipe.features]
        parts = [group == index for index in range(len(temperatures_c))] + [group >= 0]
        pipelines = [recipe.fit(x[own], values[own], scope.target, lesson.seed) for own in parts]
        model = BaselineModel(scope, recipe.features, fit, pipelines, temperatures_c, rescaling)
        self._rankings[id(model)] = ranking
        chosen = ", ".join(f"{name}={value}" for name, value in recipe.choices().items())
        notes = [f"The baseline is {self.method}, with {chosen}."]
        if len(ranking) > 1:
            notes.append(
                f"Cross-validation within the training spectra chose it from {len(ranking)} "
                "candidates, so its validation scores are optimistic. Its test scores are not."
            )
        return Learned(model, validation, notes=tuple(notes), held_out=held_out)

    def explain(self, page: Page, model: Any, spectra: Any) -> None:
        add_search(page, self._rankings.get(id(model), pd.DataFrame()))
        if np.any(self.threshold):
            features = Features(model.scope.grid_hz, model.scope.z_ohm(spectra), model.fit)
            add_selection(page, model, features.names(model.features))

    def _circuit_fit(self, spectra: Spectra) -> CircuitFit:
        if self.named or not any("circuit" in recipe.features for recipe in self.recipes):
            return self.fit
        space = SearchSpace(
            bounds=self.bounds, weighting=self.weighting, required=list(self.bounds)
        )
        return CircuitFit(choose(spectra, space).circuit.text, self.weighting, self.bounds)

    def _grid(self) -> list[Recipe]:
        axes: list[Any] = [self.features, self.normalise, self.threshold, *self.settings.values()]
        recipes = {}
        for point in itertools.product(*(a if isinstance(a, list) else [a] for a in axes)):
            settings = dict(zip(self.settings, point[3:], strict=True))
            if settings.get("kernel") == "linear":
                settings.pop("gamma", None)
            recipe = Recipe(self.method, point[0], point[1], point[2], settings)
            recipes[repr(recipe)] = recipe
        if not recipes:
            raise EisdlError("One of the model's lists is empty. Give it at least one value.")
        return list(recipes.values())

    def _groups(self, temperature_c: Floats, values: Floats) -> tuple[Indices, list[float]]:
        """Each spectrum's pipeline, and the pipelines' temperatures if there are several."""
        pooled = np.zeros(len(values), dtype=int), list[float]()
        distinct = np.unique(temperature_c)
        if not self.by_temperature or len(distinct) == 1:
            return pooled
        starts = distinct[1:][np.diff(distinct) > _TEMPERATURE_GAP_C]
        group = np.searchsorted(starts, temperature_c, side="right")
        levels = pd.Series(values).groupby(group).nunique()
        if np.isnan(distinct).any() or levels.min() < _FEWEST_AT_A_TEMPERATURE:
            log.warning(
                "One model serves all temperatures, as some spectra have none or one has too few."
            )
            return pooled
        means = pd.Series(temperature_c).groupby(group).mean().tolist()
        return (group, means) if len(means) > 1 else pooled

    def _search(
        self, table: Features, values: Floats, pairs: list[tuple[Indices, Indices]], lesson: Lesson
    ) -> tuple[Recipe, tuple[Floats, Estimate] | None, pd.DataFrame]:
        """The best recipe, its out-of-fold estimates, and every recipe's scores, best first."""
        target, trials, faults = lesson.scope.target, [], []
        for recipe in tqdm(self.recipes if pairs else [], "Searching", leave=False, disable=None):
            x = table[recipe.features]
            try:
                parts = [
                    recipe.fit(x[kept], values[kept], target, lesson.seed).estimate(x[held], target)
                    for kept, held in pairs
                ]
            except EisdlError as error:
                faults.append(error)
                continue
            validation = values[np.concatenate([held for _, held in pairs])], joined(parts)
            trials.append((recipe, validation, _scores(target, *validation)))
        if not trials:
            # If the fault is not the folds' small size, the final fit raises it again.
            return self.recipes[0], None, pd.DataFrame()
        if faults:
            log.warning("%d candidates are left out of the search. %s", len(faults), faults[0])
        trials.sort(key=lambda trial: trial[2].get("mae", 0))
        if not all(recipe.regresses(target) for recipe in self.recipes):
            trials.sort(key=lambda trial: -trial[2].get("top1_pct", 0))
        ranking = pd.DataFrame([recipe.choices() | scores for recipe, _, scores in trials])
        return trials[0][0], trials[0][1], ranking


def _rescaling(
    truth: Floats, estimate: Estimate, held_out: HeldOut
) -> tuple[Rescaling, tuple[Floats, Estimate]]:
    """A Gaussian process takes spectra as independent, so held-out cells must set its interval.

    Also the validation, with the new intervals.
    """
    assert estimate.high is not None
    errors = np.abs(estimate.value - truth)
    # A fold with one value of the label claims to be certain, and would need an endless interval.
    floor = float(errors.mean())
    quantile = held_out.conformal_quantile(errors / (floor + estimate.high - estimate.value))
    return Rescaling(floor, quantile.saved), (truth, rescaled(estimate, floor, quantile.validation))


def _scores(target: Target, truth: Floats, estimate: Estimate) -> dict[str, float]:
    scores = {}
    if len(target.classes):
        right = target.ranking(estimate)[:, 0] == target.class_of(truth)
        scores["top1_pct"] = 100 * float(right.mean())
    if not target.names:
        scores["mae"] = float(np.nan_to_num(np.abs(estimate.value - truth).mean(), nan=np.inf))
    return scores


def _sample(count: int, most: int | None, seed: int) -> Indices:
    return np.sort(np.random.default_rng(seed).permutation(count)[:most])
