"""The learner behind `model=state_tiny`."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eisdl.errors import EisdlError, require_choice
from eisdl.models.physics.examples import drop_outliers
from eisdl.models.state.inputs import Input, learn_thermometer
from eisdl.models.tiny.choice import Columns, Menu
from eisdl.models.tiny.examples import Examples, Noise
from eisdl.models.tiny.fitting import Options, fit_head
from eisdl.models.tiny.model import StateTiny, temperatures
from eisdl.models.tiny.network import Features
from eisdl.models.tiny.quick import Study
from eisdl.models.tiny.report import add_trade_off
from eisdl.reports.page import Page
from eisdl.spectra import GRID_TOLERANCE, Complexes, Spectra
from eisdl.supervised.band import measured, usual_grid_hz
from eisdl.supervised.learner import Learned, Learner, Lesson, require_number
from eisdl.supervised.mistakes import MISTAKES, MistakeTest
from eisdl.supervised.target import Target
from eisdl.training.splits import Split

log = logging.getLogger(__name__)

CHOICES = ("greedy", "log_spaced", "random")
MOST_FREQUENCIES = 32
# The user is told of a mistake that raises the flag for a smaller share of the spectra than this.
LEAST_FLAGGED = 0.99


@dataclass(frozen=True)
class TinyLearner(Options, Learner):
    """The options are described in configs/model/state_tiny.yaml."""

    frequencies: int | list[float] | None = None
    seconds: float | None = None
    periods: float = 3
    band_hz: list[float] | None = None
    choice: str = "greedy"
    noise_ohm: float = 0.0
    noise_relative: float = 0.0
    use_temperature: bool = True
    inner_folds: int = 5
    variation: float = 1.0

    def __post_init__(self) -> None:
        require_choice("model.choice", self.choice, CHOICES)
        limits = {"periods": (0.1, 1e6), "noise_ohm": (0, 1e9), "noise_relative": (0, 1)}
        limits |= {"variation": (0, 5), "lr": (0, math.inf), "weight_decay": (0, math.inf)}
        for name, (low, high) in limits.items():
            require_number(name, getattr(self, name), low, high)
        require_number("hidden", self.hidden, 1, 256, whole=True)
        require_number("inner_folds", self.inner_folds, 2, 50, whole=True)
        if self.seconds is not None:
            require_number("seconds", self.seconds, 1e-9, 1e9)
        if not isinstance(self.use_temperature, bool):
            raise EisdlError(
                f"model.use_temperature is {self.use_temperature}, but must be true or false."
            )
        band: Any = self.band_hz
        if band is not None and not (_are_hertz(band) and len(band) == 2 and band[0] < band[1]):
            raise EisdlError(f"model.band_hz is {band}, but must be a low and a high frequency.")
        if not isinstance(given := self.frequencies, list):
            if given is not None:
                require_number("frequencies", given, 1, MOST_FREQUENCIES, whole=True)
        elif not _are_hertz(given) or not 0 < len(set(given)) == len(given) <= MOST_FREQUENCIES:
            raise EisdlError(
                f"model.frequencies is {given}, but must be a count, or 1 to {MOST_FREQUENCIES} "
                "different frequencies in hertz, as in [1,1000]."
            )
        elif self.seconds or band or self.choice != "greedy":
            raise EisdlError(
                "model.frequencies lists the frequencies, so there is nothing to choose. "
                "Leave model.seconds, model.band_hz and model.choice unset."
            )

    def lesson(self, spectra: Spectra, target: Target, seed: int = 0, stage: Any = None) -> Lesson:
        grid_hz = usual_grid_hz(spectra)
        if isinstance(self.frequencies, list):
            for one in self.frequencies:
                if (
                    not grid_hz[0] / (1 + GRID_TOLERANCE)
                    <= one
                    <= grid_hz[-1] / (1 - GRID_TOLERANCE)
                ):
                    raise EisdlError(
                        f"model.frequencies has {one:g} Hz, but the training spectra span "
                        f"{grid_hz[0]:g} to {grid_hz[-1]:g} Hz. Give frequencies in that band."
                    )
            gaps = np.abs(np.log(grid_hz[:, None] / self.frequencies)).min(axis=1)
            grid_hz = np.union1d(grid_hz[gaps > GRID_TOLERANCE], self.frequencies)
        return Lesson.of(spectra, target, seed, stage, grid_hz=grid_hz, least_share=0.5)

    def learn(self, lesson: Lesson) -> Learned:
        rng, grid_hz = np.random.default_rng(lesson.seed), lesson.scope.grid_hz
        lesson = _without_zeros(drop_outliers(lesson))
        # The quick models read the first rows only.
        lesson = lesson[rng.permutation(len(lesson.values))]
        thermometer = learn_thermometer(lesson.spectra) if self.use_temperature else None
        whole = self._study(lesson, lesson.splits(self.inner_folds), thermometer, rng)
        columns = self._choose(whole, rng)

        lesson = lesson[np.all(measured(lesson.spectra, grid_hz[list(columns)]), axis=1)]
        splits = lesson.splits(self.inner_folds)
        study = self._study(lesson, splits, thermometer, rng)
        own_hz, own_ohm = grid_hz[list(columns)], study.z_ohm[:, list(columns)]
        features = Features.learn(own_ohm, study.temperature_c)
        clean_ohm = lesson.scope.z_ohm(lesson.spectra)
        examples = Examples(study, clean_ohm, columns, features, self._noise, self.variation)
        head, answers, history = fit_head(lesson, examples, splits, self)

        # The anomaly flag learns from noisy spectra too, or the chip's own would raise it.
        on_chip = Spectra.from_arrays(own_hz, own_ohm, lesson.spectra.labels)
        scope = replace(lesson, spectra=on_chip).narrowed(own_hz).scope
        mistake_test = MistakeTest.learn(own_ohm, [split.held for split in splits])
        model = StateTiny(scope, features, head, thermometer, self.periods, mistake_test)
        model.study = whole
        log.info("%s", model.reading)
        truth = np.concatenate([lesson.values[split.held] for split in splits])
        validation = truth, model.as_estimate(*answers)
        notes = self._notes(model) + blind_spots(model, own_ohm)
        return Learned(model, validation, history, notes, lesson.held_out(splits))

    def explain(self, page: Page, model: StateTiny, spectra: Spectra) -> None:
        add_trade_off(page, model, spectra, self._noise, self.band_hz)

    @property
    def _noise(self) -> Noise:
        return Noise(self.noise_ohm, self.noise_relative)

    def _study(
        self,
        lesson: Lesson,
        splits: list[Split],
        thermometer: Input | None,
        rng: np.random.Generator,
    ) -> Study:
        scope, fold = lesson.scope, np.full(len(lesson.values), -1)
        for index, split in enumerate(splits):
            fold[split.held] = index
        z_ohm = self._noise.added(scope.z_ohm(lesson.spectra), rng)
        temperature_c = temperatures(thermometer, lesson.spectra)
        return Study(scope.target, scope.grid_hz, z_ohm, temperature_c, lesson.values, fold)

    def _choose(self, study: Study, rng: np.random.Generator) -> Columns:
        if isinstance(self.frequencies, list):
            return tuple(np.flatnonzero(np.isin(study.grid_hz, self.frequencies)).tolist())
        menu = Menu.of(study.grid_hz, self.periods, self.frequencies, self.seconds, self.band_hz)
        if self.choice == "greedy":
            return menu.greedy(study.cost)
        return menu.random(rng) if self.choice == "random" else menu.log_spaced()

    def _notes(self, model: StateTiny) -> tuple[str, ...]:
        notes = [model.reading]
        if self.choice == "greedy" and not isinstance(self.frequencies, list):
            notes.append(
                "Each fold and any refit chooses afresh, so the saved model may read others: "
                "eisdl export lists them. The validation cells helped to choose, so their scores "
                "are a little optimistic. The test cells did not."
            )
        if self.noise_ohm or self.noise_relative:
            notes.append("The chip's noise is added in validation, but not to the test spectra.")
        return tuple(notes)


def blind_spots(model: StateTiny, z_ohm: Complexes) -> tuple[str, ...]:
    """A warning of the mistakes that the flag would miss in these sound spectra, if any."""
    assert model.mistake_test
    missed = []
    for mistake in MISTAKES:
        wrong = mistake.made(z_ohm)
        suspected = model.mistake_test.suspected(wrong).any(axis=1)
        flagged = np.mean(suspected | (model.scope.novelty.score(wrong) > 1))
        # One frequency has no order.
        if flagged < LEAST_FLAGGED and not (mistake.reverses and z_ohm.shape[1] == 1):
            missed.append(f"{1 - flagged:.0%} of spectra with {mistake.name}")
    if not missed:
        return ()
    listed = ", ".join(f"{hz:g}" for hz in model.scope.grid_hz)
    note = (
        f"At {listed} Hz the anomaly flag misses {', and '.join(missed)}: they look like sound "
        "ones. Add a frequency far from these, where Z″ is clearly negative, and check that no "
        "training spectrum has that mistake."
    )
    log.warning("%s", note)
    return (note,)


def _without_zeros(lesson: Lesson) -> Lesson:
    """Variants are made from ratios of spectra."""
    zero = np.any(lesson.scope.z_ohm(lesson.spectra) == 0, axis=1)
    if zero.any():
        example = lesson.spectra.name(int(zero.argmax()))
        fault = f"{zero.sum()} of {len(zero)} spectra, such as {example}, have a point of 0 Ω"
        if zero.mean() > 0.5:
            raise EisdlError(f"{fault}. Remove those points.")
        log.warning("%s, and are not trained on.", fault)
    return lesson[~zero]


def _are_hertz(values: object) -> bool:
    return isinstance(values, list) and all(
        type(one) in (int, float) and 0 <= one < math.inf for one in values
    )
