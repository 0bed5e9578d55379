"""Which spectra a run learns from and which it tests on, from its `split` options."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.spectra import Spectra
from eisdl.spectra.cells import one_spelling
from eisdl.supervised.firsts import History
from eisdl.supervised.folds import folds
from eisdl.supervised.target import classes_of
from eisdl.training.choosing import held_for_test, label_column, select
from eisdl.training.splits import Split, groups_of, split_from_mask

CROSSED = ("k_fold", "leave_one_cell_out")
FOLDS = 5
MOST_NUMBERED_CLASSES = 5


@dataclass(frozen=True)
class Plan:
    """`labelled` is every spectrum with one of the labels, and `unlabelled` the others.

    A crossed protocol has `splits` of `training`, and tests on them all. `later` is
    `split.new_measurement`.
    """

    labelled: Spectra
    unlabelled: Spectra
    training: Spectra
    test: Spectra
    later: Spectra | None
    splits: dict[str, Split] | None
    group_by: str
    most_folds: int | None
    notes: list[str]

    @classmethod
    def of(cls, spectra: Spectra, names: list[str], protocol: str, options: Any, seed: int) -> Self:
        labelled, unlabelled = _by_label(spectra, names)
        spectra, later = _set_aside(labelled, options.new_measurement)
        by, most, copies = _grouping(spectra, names, protocol, options)
        splits, classes = None, classes_of(spectra, names)
        if protocol in CROSSED:
            if options.test_cells or options.get("test_where") or options.test_only or copies:
                raise EisdlError(
                    f"task.protocol={protocol} tests on every cell in turn. "
                    "Leave split.test_cells, test_where, test_only and score_copies unset."
                )
            splits = folds(spectra, most=most, seed=seed, by=by, classes=classes)
            training = test = spectra
            by_cell = all(split.by_cell for split in splits.values())
            parts = "cells" if most is None else "groups of cells"
            parts = f"groups by {by}" if by != "cell" else parts if by_cell else "parts of the data"
            description = f"each of {len(splits)} {parts} is held out in turn"
        else:
            split = held_for_test(
                spectra, options, seed, by=by, score_copies=copies, classes=classes
            )
            training, test = spectra[split.kept], spectra[split.held]
            by_cell, description = split.by_cell, split.description
            if options.test_only:
                test = test[select(test, options.test_only, "split.test_only")]
        if later is not None and by_cell and not _among(later, training, "cell").all():
            raise EisdlError(
                "split.new_measurement must pick some spectra of a training cell, but it picks a "
                "test cell's, or a whole cell. Name a cell and a cycle."
            )
        notes = [f"For the test, {description}."]
        if not by_cell:
            notes.append(
                "No whole cell is held out: these figures say nothing about an unseen cell."
            )
        if copies:
            notes.append("Copies of training spectra are scored too, which is a looser protocol.")
        for name in names:
            for side, own in ("training", training), ("test", test):
                if own.labels[name].isna().all():
                    raise EisdlError(
                        f"No {side} spectrum has a {name}, when {description}. Choose other "
                        "split.test_cells, or task.protocol=k_fold."
                    )
        for name in names:
            notes += _missing_classes(
                spectra, name, list(splits.values()) if splits else [split], test
            )
        return cls(labelled, unlabelled, training, test, later, splits, by, most, notes)

    def without_given(self, history: History, pool: Spectra) -> Self:
        """With no test of a spectrum whose label the model is given."""
        if not history.labelled:
            return self
        note = f"Each cell's first {history.target} is given, so those spectra are not scored."
        test, later, splits = self.test, self.later, self.splits
        if splits is None:
            test = test[~history.given(test, pool)]
        else:
            scored = ~history.given(self.training, pool)
            splits = {k: replace(x, held=x.held[scored[x.held]]) for k, x in splits.items()}
            splits = {name: split for name, split in splits.items() if len(split.held)}
        if not len(test) or splits == {}:
            raise EisdlError("The test cells have only a first check-up. Choose others.")
        later = later[~history.given(later, pool)] if later else None
        return replace(
            self, test=test, later=later or None, splits=splits, notes=[*self.notes, note]
        )

    def unlabelled_beside(self, training: Spectra) -> Spectra | None:
        """Those that are no copy of a labelled spectrum, nor from a held-out cell or group."""
        if not len(self.unlabelled):
            return None
        copies = Spectra.concat([self.unlabelled, self.labelled]).duplicate_groups()
        usable = ~np.isin(copies[: len(self.unlabelled)], copies[len(self.unlabelled) :])
        for label in {"cell", self.group_by} & {*training.labels}:
            held = self.labelled[~_among(self.labelled, training, label)]
            if len(held):
                is_named = self.unlabelled.labels[label].notna().to_numpy()
                usable &= is_named & ~_among(self.unlabelled, held, label)
        return self.unlabelled[usable] if usable.any() else None


def _among(spectra: Spectra, others: Spectra, label: str) -> NDArray[np.bool_]:
    """(N,), true where one of the `others` has the same value of the label, in any spelling."""
    own, known = (one.labels[label] for one in (spectra, others))
    both = pd.concat([own, known], ignore_index=True)
    both = one_spelling(both) if label == "cell" else both
    return both[: len(own)].isin(both[len(own) :]).to_numpy()


def _missing_classes(spectra: Spectra, name: str, splits: list[Split], test: Spectra) -> list[str]:
    """Sentences on the classes that a side lacks. A few numbers count as classes too."""
    column = spectra.labels[name]
    is_number = classes_of(spectra, [name]) is None
    if is_number and not column.nunique() <= min(MOST_NUMBERED_CLASSES, len(column) / 4):
        return []
    classes = set(column.dropna())
    untrained = {one for split in splits for one in classes - {*column.iloc[split.kept]}}
    lacks = {
        "No test spectrum is {}, so the scores say nothing about it.": classes
        - {*test.labels[name]},
        "A tested model has learned from no spectrum that is {}, so cannot give it.": untrained,
    }
    notes = [
        text.format(f"of {name} {' or '.join(sorted(map(str, missing))[:10])}")
        for text, missing in lacks.items()
        if missing
    ]
    advice = f"If {name} numbers classes, write them as words, which every split spreads."
    return [*notes, advice] if notes and is_number else notes


def _grouping(
    spectra: Spectra, names: list[str], protocol: str, options: Any
) -> tuple[str, int | None, bool]:
    """`group_by`, `folds` and `score_copies`, which a config of release 0.1.0 lacks."""
    by, most = options.get("group_by") or "cell", options.get("folds")
    copies = options.get("score_copies", False)
    if by in names:
        raise EisdlError(f"split.group_by is {by}, which is the target. Name another label.")
    if by != "cell" and len(groups_of(spectra, by)[0]) < 2:
        raise EisdlError(f"split.group_by is {by}, but all the spectra have the same {by}.")
    if most is None:
        return by, FOLDS if protocol == "k_fold" else None, copies
    if protocol not in ("k_fold", "ensemble"):
        raise EisdlError(
            f"split.folds has no effect with task.protocol={protocol}. Set task.protocol=k_fold."
        )
    return by, most, copies


def _by_label(spectra: Spectra, names: list[str]) -> tuple[Spectra, Spectra]:
    """Those with any of these labels, and the others."""
    if not names or len({*names}) < len(names):
        raise EisdlError(f"target is [{','.join(names)}], but must name each label once.")
    for name in {*names} & {"spectrum", "cell"}:
        raise EisdlError(f"target is {name}, which no held-out spectrum can share. Name a label.")
    known = np.any([label_column(spectra, name).notna() for name in names], axis=0)
    return spectra[known], spectra[~known]


def _set_aside(spectra: Spectra, wanted: Any) -> tuple[Spectra, Spectra | None]:
    if not wanted:
        return spectra, None
    chosen = select(spectra, wanted, "split.new_measurement")
    split = split_from_mask(spectra, chosen, "the new measurement is held out")
    return spectra[split.kept], spectra[split.held]
