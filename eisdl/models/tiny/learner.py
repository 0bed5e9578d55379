"""The learner behind `model=state_tiny`."""

import logging
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, get_args

import numpy as np

from eisdl.errors import EisdlError
from eisdl.models.tiny.choice import Columns, Menu
from eisdl.models.tiny.fitting import fit_head
from eisdl.models.tiny.model import StateTiny, temperatures
from eisdl.models.tiny.network import TinyFeatures
from eisdl.models.tiny.quick import Study
from eisdl.models.tiny.report import add_trade_off
from eisdl.models.tiny.teacher import Noise, Teacher
from eisdl.options import Between, Count
from eisdl.reports.page import Page
from eisdl.spectra import GRID_TOLERANCE, Complexes, Spectra
from eisdl.supervised.band import measured
from eisdl.supervised.inputs import Input, learn_thermometer
from eisdl.supervised.learner import InnerFolds, Learned, Learner, Lesson, drop_outliers
from eisdl.supervised.mistakes import MISTAKES, MistakeTest
from eisdl.supervised.recipe import chosen_augment
from eisdl.supervised.target import Target
from eisdl.training.splits import Split

log = logging.getLogger(__name__)

Choice = Literal["greedy", "log_spaced", "random"]
CHOICES = get_args(Choice)
Hertz = Annotated[float, Between(0, 1e12)]
MOST_FREQUENCIES = 32
# The user is told of a mistake that raises the flag for a smaller share of the spectra than this.
LEAST_FLAGGED = 0.99


@dataclass(frozen=True)
class TinyLearner(Learner):
    """The options are described in configs/model/state_tiny.yaml."""

    frequencies: Annotated[int, Between(1, MOST_FREQUENCIES)] | list[Hertz] | None = None
    seconds: Annotated[float, Between(1e-9, 1e9)] | None = None
    periods: Annotated[float, Between(0.1, 1e6)] = 3
    band_hz: list[Hertz] | None = None
    choice: Choice = "greedy"
    noise_ohm: Annotated[float, Between(0, 1e9)] = 0.0
    noise_relative: Annotated[float, Between(0, 1)] = 0.0
    use_temperature: bool = True
    inner_folds: InnerFolds = 5
    variation: Annotated[float, Between(0, 5)] = 1.0
    hidden: Annotated[int, Between(1, 256)] = 32
    batch_size: Count = 128

    def __post_init__(self) -> None:
        band, given = self.band_hz, self.frequencies
        if band is not None and not (len(band) == 2 and band[0] < band[1]):
            raise EisdlError(f"model.band_hz is {band}, but must be a low and a high frequency.")
        if not isinstance(given, list):
            return
        if not 0 < len(set(given)) == len(given) <= MOST_FREQUENCIES:
            raise EisdlError(
                f"model.frequencies is {given}, but must be a count, or 1 to {MOST_FREQUENCIES} "
                "different frequencies in hertz, as in [1,1000]."
            )
        if self.seconds or band or self.choice != "greedy":
            raise EisdlError(
                "model.frequencies lists the frequencies, so there is nothing to choose. "
                "Leave model.seconds, model.band_hz and model.choice unset."
            )

    def lesson(self, spectra: Spectra, target: Target, seed: int = 0, stage: Any = None) -> Lesson:
        grid_hz = spectra.common_grid_hz()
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
        features = TinyFeatures.learn(own_ohm, study.temperature_c)
        clean_ohm = lesson.scope.z_ohm(lesson.spectra)
        augment, variants = chosen_augment(lesson)
        teacher = Teacher(study, clean_ohm, columns, features, self._noise, self.variation, augment)
        head, answers, history = fit_head(lesson, teacher, splits, self.hidden, self.batch_size)

        # The anomaly flag learns from noisy spectra too, or the chip's own would raise it.
        on_chip = Spectra.from_arrays(own_hz, own_ohm, lesson.spectra.labels)
        scope = replace(lesson, spectra=on_chip).narrowed(own_hz).scope
        # The model holds its own test, which the C export shares.
        scope = replace(scope, mistakes=None)
        mistake_test = MistakeTest.learn(own_ohm, [split.held for split in splits])
        model = StateTiny(scope, features, head, thermometer, self.periods, mistake_test)
        model.study = whole
        log.info("%s", model.reading)
        truth = np.concatenate([lesson.values[split.held] for split in splits])
        validation = truth, model.as_estimate(*answers)
        notes = self._notes(model) + blind_spots(model, own_ohm)
        return Learned(model, validation, history, notes, lesson.held_out(splits), variants)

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
