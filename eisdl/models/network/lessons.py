"""Which spectra the networks learn from, for several labels and for none."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from eisdl.errors import EisdlError
from eisdl.spectra import Spectra
from eisdl.spectra.cells import cell_key
from eisdl.supervised.head import LabelHead
from eisdl.supervised.learner import Course, Learner, Lesson, drop_outliers
from eisdl.training.splits import Split


def joint_lessons(learner: Learner, course: Course) -> list[Lesson]:
    """One for each label, all with the same spectra and grid. A missing label's value is NaN."""
    first, *others = course.targets
    spectra = _without(course.spectra, [target.name for target in others])
    lesson = learner.lesson(spectra, first, course.seed, course.stage)
    values = np.column_stack([target.values(course.spectra) for target in course.targets])
    # The labels follow the spectra as rows are left out.
    values = values[lesson.scope.answers(course.spectra)]
    lesson = drop_outliers(replace(lesson, values=values, group_by=course.group_by))
    lessons = []
    for target, own in zip(course.targets, lesson.values.T, strict=True):
        scope = replace(lesson.scope, target=target.narrowed(own[~np.isnan(own)]))
        lessons.append(replace(lesson, values=own.copy(), scope=scope))
    return lessons


def head_and_truth(lesson: Lesson) -> tuple[LabelHead, Tensor]:
    """The head, and (N, outputs) what the networks should give it, or NaN with no label."""
    target, values = lesson.scope.target, torch.tensor(lesson.values)
    known = values[~values.isnan()]
    levels = torch.tensor(target.levels if target.discrete else np.empty(0))
    head = LabelHead(levels=levels, mean=known.mean(), sd=known.std().clamp(min=1e-300))
    if target.discrete:
        return head, torch.tensor(target.weights(lesson.values))
    return head, (values[:, None] - head.mean) / head.sd


def labelled_splits(lesson: Lesson, splits: list[Split]) -> list[Split]:
    """With only those held rows that have the label. A split may be left with none."""
    known = ~np.isnan(lesson.values)
    own = [replace(split, held=split.held[known[split.held]]) for split in splits]
    if not all(known[s.kept].any() for s in splits) or not any(len(s.held) for s in own):
        raise EisdlError(
            f"Too few training cells have {lesson.scope.target.name} to both learn it and set its "
            "intervals. Label more cells, raise model.inner_folds, or leave that target out."
        )
    return own


def with_unlabelled(lesson: Lesson, splits: list[Split], unlabelled: Spectra) -> list[Split]:
    """These follow the lesson's rows. Each split keeps those of the cells that it does not hold.

    Its labelled rows are repeated, so that they make at least half of a batch.
    """
    rows, joined = len(lesson.values) + np.arange(len(unlabelled)), []
    for split in splits:
        own = rows
        if split.by_cell:
            held = lesson.spectra.labels["cell"].iloc[split.held].map(cell_key)
            own = rows[~unlabelled.labels["cell"].map(cell_key).isin(held).to_numpy()]
        labelled = np.resize(split.kept, max(len(split.kept), len(own)))
        joined.append(replace(split, kept=np.concatenate([labelled, own])))
    return joined


def _without(spectra: Spectra, labels: list[str]) -> Spectra:
    return Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels.drop(columns=labels))
