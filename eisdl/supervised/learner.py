"""The interface between the protocols and a way of learning."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.options import Between
from eisdl.reports.page import Page
from eisdl.reports.variants import Variants
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.folds import folds
from eisdl.supervised.inputs import known_temperatures
from eisdl.supervised.intervals import HeldOut
from eisdl.supervised.mistakes import MistakeTest
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.novelty import Novelty
from eisdl.supervised.target import Estimate, Target
from eisdl.training.splits import Split

log = logging.getLogger(__name__)

InnerFolds = Annotated[int, Between(2, 50)]
# No state of a cell changes its smaller impedances this much; a wrong unit or lost contact does.
OUTLIER_RATIO = 100.0


@dataclass(frozen=True)
class Lesson:
    """All that a learner may see. No test spectrum is in it.

    `spectra` have enough of `scope.grid_hz` and keep every label but the target, whose numbers are
    `values`. `stage` fits Lightning modules. `spare` is the cell that an ensemble's member leaves
    out, with its values: the learner may validate on it. `splits` keeps `group_by` together.
    """

    spectra: Spectra
    values: Floats
    scope: Scope
    seed: int = 0
    stage: Any = None
    spare: tuple[Spectra, Floats] | None = None
    group_by: str = "cell"

    @classmethod
    def of(
        cls,
        spectra: Spectra,
        target: Target,
        seed: int = 0,
        stage: Any = None,
        *,
        grid_hz: Floats | None = None,
        least_share: float | None = None,
    ) -> "Lesson":
        """Learn the grid, the levels and the anomaly threshold from these labelled spectra."""
        if grid_hz is None:
            # Only models with no `least_share` had another grid in earlier releases.
            run = getattr(stage, "run", None) if least_share is None else None
            grid_hz = run.grid_hz(spectra) if run else spectra.common_grid_hz()
        novelty, mistakes = _usual(spectra, grid_hz)
        scope = Scope(target, grid_hz, novelty, least_share, mistakes=mistakes)
        spectra = answerable(spectra, scope, "trained on")
        values = target.values(spectra)
        known = known_temperatures(scope.blind(spectra))
        scope = replace(
            scope, target=target.narrowed(values[~np.isnan(values)]), temperatures=known
        )
        if (strange := scope.novelty.score(scope.z_ohm(spectra)) > 1).any():
            log.warning(
                "%d training spectra, such as %s, are far from all the others. Check them for a "
                "wrong unit, a wrong sign or a bad point.",
                strange.sum(),
                spectra.name(int(strange.argmax())),
            )
        return cls(scope.blind(spectra), values, scope, seed, stage)

    def __getitem__(self, rows: NDArray[Any]) -> "Lesson":
        return replace(self, spectra=self.spectra[rows], values=self.values[rows])

    def narrowed(self, grid_hz: Floats) -> "Lesson":
        """For a model that needs each of these few ascending frequencies, and no others."""
        novelty, mistakes = _usual(self.spectra, grid_hz)
        scope = replace(
            self.scope, grid_hz=grid_hz, novelty=novelty, mistakes=mistakes, least_share=1.0
        )
        return replace(self, scope=scope)[scope.answers(self.spectra)]

    def splits(self, most: int) -> list[Split]:
        """Inner folds, for choices that need spectra which a model has not seen."""
        classes = pd.Series(self.values) if self.scope.target.names else None
        splits = folds(self.spectra, most=most, seed=self.seed, by=self.group_by, classes=classes)
        if not splits:
            raise EisdlError("The training spectra are all copies of one another. Add others.")
        return list(splits.values())

    def held_out(self, splits: list[Split]) -> HeldOut:
        """The cells of each split's held rows in turn, whose errors set an interval."""
        held = np.concatenate([split.held for split in splits])
        return HeldOut.of(self.spectra, held, self.group_by)


@dataclass(frozen=True)
class Learned:
    """A model, with true values and estimates for spectra that it was validated on.

    `history` is the table from `stage.fit`, and `notes` are sentences for the report.
    `held_out` holds the cells that set its intervals, if it gives any. `variants` show its
    augmentation.
    """

    model: LabelModel
    validation: tuple[Floats, Estimate] | None = None
    history: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    held_out: HeldOut | None = None
    variants: Variants | None = None


@dataclass(frozen=True)
class Course:
    """Training spectra that each have at least one of the `targets`, and any that have none.

    The other fields are as in `Lesson`.
    """

    spectra: Spectra
    targets: Sequence[Target]
    seed: int = 0
    stage: Any = None
    group_by: str = "cell"
    spare: Spectra | None = None
    unlabelled: Spectra | None = None

    def lesson(self, learner: "Learner", target: Target) -> Lesson:
        """For a model of this label alone, which sees none of the others."""
        own = target.alone(self.spectra, self.targets)
        lesson = replace(learner.lesson(own, target, self.seed, self.stage), group_by=self.group_by)
        if self.spare is None or not target.known(self.spare).any():
            return lesson
        spare = target.alone(self.spare, self.targets)
        if not len(spare := spare[lesson.scope.answers(spare)]):
            return lesson
        return replace(lesson, spare=(lesson.scope.blind(spare), target.values(spare)))


class Learner(ABC):
    """The object that a model YAML's `model` section builds."""

    # With a share, the model infers missing points, and takes a spectrum that has that much.
    _least_share: ClassVar[float | None] = None

    def lesson(self, spectra: Spectra, target: Target, seed: int = 0, stage: Any = None) -> Lesson:
        """What `learn` gets from labelled training spectra. Override it to choose the grid."""
        return Lesson.of(spectra, target, seed, stage, least_share=self._least_share)

    @abstractmethod
    def learn(self, lesson: Lesson) -> Learned:
        """Train a fresh model. A protocol may call this many times."""

    def _learn_course(self, course: Course) -> list[Learned]:
        """A model for each label. They have nothing in common, unless a learner overrides this."""
        return [self.learn(course.lesson(self, target)) for target in course.targets]

    @property
    def _learns_unlabelled(self) -> bool:
        return False

    def explain(self, page: Page, model: Any, spectra: Spectra) -> None:  # noqa: B027
        """Add to the report, given a model from `learn` and spectra that it never saw."""


def drop_outliers(lesson: Lesson) -> Lesson:
    """Leave out, with a note, the odd spectrum of quite another size: it would spoil its level."""
    size_ohm = np.quantile(np.abs(lesson.scope.z_ohm(lesson.spectra)), 0.25, axis=1)
    usual_ohm = np.median(size_ohm)
    outlier = (size_ohm > usual_ohm * OUTLIER_RATIO) | (size_ohm < usual_ohm / OUTLIER_RATIO)
    if not 0 < outlier.mean() <= 0.1:
        return lesson
    row = int(np.argmax(outlier))
    log.warning(
        "Spectrum %s is about %.3g Ω where most are %.3g Ω, and is not trained on (%d of %d "
        "spectra). Check its unit and its contacts.",
        *(lesson.spectra.name(row), size_ohm[row], usual_ohm, outlier.sum(), len(outlier)),
    )
    return lesson[~outlier]


def answerable(spectra: Spectra, scope: Scope, use: str) -> Spectra:
    """The spectra that have enough of the grid, with a note on the others."""
    enough = scope.answers(spectra)
    if enough.all():
        return spectra
    fault = (
        f"{(~enough).sum()} of {len(spectra)} spectra, such as "
        f"{spectra.name(int(np.argmin(enough)))}, do not span {scope.need} and cannot be {use}."
    )
    if not enough.any():
        raise EisdlError(f"{fault} Use spectra from one kind of sweep.")
    log.warning(fault)
    return spectra[enough]


def _usual(spectra: Spectra, grid_hz: Floats) -> tuple[Novelty, MistakeTest]:
    """The two tests of whether another spectrum is like these."""
    spanning = spectra[spectra.covers(grid_hz)]
    if not len(spanning):
        raise EisdlError(
            f"No training spectrum spans {grid_hz[0]:g} to {grid_hz[-1]:g} Hz. "
            "Use spectra from one kind of sweep."
        )
    held_rows = [split.held for split in folds(spanning, most=5).values()]
    z_ohm = spanning.on_grid(grid_hz)
    novelty = Novelty.learn(z_ohm, held_rows)
    # A training spectrum with such a mistake would make it look usual.
    sound = novelty.score(z_ohm) <= 1
    number = np.cumsum(sound) - 1
    return novelty, MistakeTest.learn(z_ohm[sound], [number[x[sound[x]]] for x in held_rows])
