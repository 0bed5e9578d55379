"""What every model of a label shares: its scope, its prediction table and its saved form."""

import logging
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from eisdl.errors import EisdlError, require_type
from eisdl.saving.model import Model, Settings, Tensors, require_history, under_prefix, with_prefix
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.band import measured
from eisdl.supervised.firsts import History
from eisdl.supervised.inputs import TEMPERATURE, Input, temperatures_of
from eisdl.supervised.mistakes import DOUBTED_SHARE, MISTAKES, MistakeTest
from eisdl.supervised.notes import each_note_once
from eisdl.supervised.novelty import Novelty
from eisdl.supervised.stretch import Stretch
from eisdl.supervised.target import Estimate, Target

log = logging.getLogger(__name__)

# −73 °C in kelvin, and hotter than any cell but a solid-oxide or a molten-salt one in °C.
LEAST_KELVIN = 200.0
HAS_HISTORY = "has_history"


@dataclass(frozen=True, eq=False)
class Scope:
    """What a model predicts, on which ascending frequencies, and which spectra it knows.

    With no `least_share`, a spectrum must span the grid without a wide gap. With one, it must
    have that share of the grid's frequencies, and needs nothing between them.
    `stretches` is false for a model saved by an earlier release, whose intervals stay as they were.
    `temperatures` are those that it was trained at, whether or not it reads them.
    `mistakes` tells a wrong sign, unit or order. A model from before 0.4.0 has neither.
    """

    target: Target
    grid_hz: Floats
    novelty: Novelty
    least_share: float | None = None
    stretches: bool = True
    temperatures: Input | None = None
    mistakes: MistakeTest | None = None

    def z_ohm(self, spectra: Spectra) -> Complexes:
        """(N, F) on the grid. Missing points are inferred, or without `least_share` held level."""
        z_ohm = spectra.on_grid(self.grid_hz, extrapolate=True)
        if self.least_share is None:
            return z_ohm
        return self.novelty.completed(z_ohm, measured(spectra, self.grid_hz))

    def answers(self, spectra: Spectra) -> NDArray[np.bool_]:
        """(N,), true where a spectrum has enough of the grid to be trained on or scored."""
        if self.least_share is None:
            return spectra.covers(self.grid_hz)
        return measured(spectra, self.grid_hz).mean(axis=1) >= self.least_share

    @property
    def need(self) -> str:
        """What `answers` asks for, in words."""
        band = f"{self.grid_hz[0]:g} to {self.grid_hz[-1]:g} Hz"
        if self.least_share is None:
            return band
        share = "all" if self.least_share == 1 else f"at least {self.least_share:.0%}"
        return f"{share} of {len(self.grid_hz)} frequencies from {band}"

    def typical_ohm(self) -> Complexes:
        """(F,) a spectrum in the middle of the training ones."""
        log_modulus, phase = np.split(self.novelty.mean, 2)
        return np.exp(log_modulus + 1j * phase)

    @property
    def stretch(self) -> Stretch | None:
        return Stretch(self.novelty, self.target) if self.stretches else None

    def stretched(self, estimate: Estimate, z_ohm: Complexes) -> Estimate:
        """With wider intervals where the spectra (N, F) are unlike the training ones."""
        stretch = None if self.target.names else self.stretch
        return stretch.of_estimate(estimate, z_ohm) if stretch else estimate

    def blind(self, spectra: Spectra) -> Spectra:
        """Without the target's column, so that no model can read its answer."""
        labels = spectra.labels.drop(columns=self.target.name, errors="ignore")
        return Spectra(spectra.frequency_hz, spectra.z_ohm, labels)


class LabelModel(Model):
    """A subclass sets `kind` and gives `estimate`, `own_state`, `from_own_state` and `graph`."""

    # Columns beside the label's, such as a circuit's parameters, which `further` gives.
    further_names: tuple[str, ...] = ()
    # How it finds a cell's first check-up, if it reads that, and the spectra among which it looks.
    history: History | None = None
    pool: Spectra | None = None

    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    @abstractmethod
    def estimate(self, spectra: Spectra) -> Estimate:
        """The answer for each spectrum."""

    @abstractmethod
    def own_state(self) -> tuple[Settings, Tensors]:
        """What the model needs beyond its scope."""

    @classmethod
    @abstractmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        """The inverse of `own_state`."""

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "LabelModel":
        """A new model, adapted to these labelled spectra of one cell. `self` stays as it is."""
        raise EisdlError(
            f"A {self.kind} model cannot be calibrated. "
            "Add the new cell's spectra to the training data, and train again."
        )

    @cached_property
    def mistake_test(self) -> MistakeTest | None:
        return self.scope.mistakes

    def checked_estimate(self, spectra: Spectra) -> Estimate:
        """`estimate`, but with no confident answer where a spectrum seems to hold a mistake."""
        estimate, doubted = self.estimate(spectra), np.zeros(len(spectra), dtype=bool)
        for fault, rows in self._faults(spectra).items():
            doubted |= rows
            if rows.any():
                log.warning(
                    "%d of %d spectra, such as %s, %s. They are flagged%s.",
                    *(rows.sum(), len(rows), spectra.name(int(rows.argmax())), fault),
                    "" if estimate.low is None else ", with the widest interval",
                )
        if (p := estimate.probabilities) is not None and doubted.any():
            even = DOUBTED_SHARE * p + (1 - DOUBTED_SHARE) / p.shape[1]
            estimate = replace(estimate, probabilities=np.where(doubted[:, None], even, p))
        if estimate.low is None or estimate.high is None:
            return estimate
        least, most = self.scope.target.levels[[0, -1]]
        low = np.where(doubted, np.minimum(estimate.low, least), estimate.low)
        high = np.where(doubted, np.maximum(estimate.high, most), estimate.high)
        return replace(estimate, low=low, high=high)

    def _faults(self, spectra: Spectra) -> dict[str, NDArray[np.bool_]]:
        """The spectra that get no confident answer, by cause."""
        faults, known = {}, self.scope.temperatures
        if known is not None and known.high < LEAST_KELVIN:
            faults[f"may have a {TEMPERATURE} in kelvin"] = temperatures_of(spectra) > LEAST_KELVIN
        if self.mistake_test is not None:
            suspected = self.mistake_test.suspected(self.scope.z_ohm(spectra))
            for mistake, rows in zip(MISTAKES, suspected.T, strict=True):
                faults[f"may have {mistake.name}"] = rows
        return faults

    @cached_property
    def frequency_hz(self) -> Floats:
        """Those that the model reads, ascending."""
        return self.scope.grid_hz

    def embed(self, spectra: Spectra) -> Floats:
        """(N, features): what the last layer of each of the model's networks reads."""
        raise EisdlError(f"A {self.kind} model has no embed. Train model=network.")

    def attribute(self, spectra: Spectra) -> Floats:
        """(N, len(frequency_hz)): each frequency's part in the answer."""
        raise EisdlError(f"A {self.kind} model has no attribute. Train model=network.")

    def further(self, spectra: Spectra) -> Floats:
        """(N, len(further_names))."""
        return np.empty((len(spectra), 0))

    def out_of_range(self, spectra: Spectra) -> NDArray[np.bool_]:
        """(N,), true where a label that the model reads is beyond what it was trained on."""
        return np.zeros(len(spectra), dtype=bool)

    def metadata(self) -> dict[str, Any]:
        target = self.scope.target
        return {"classes": target.shown(target.classes).tolist()}

    def with_firsts(self, pool: Spectra, *, apart: bool = False) -> Self:
        """A model that finds the first check-ups in `pool`, which may be a table `apart`."""
        return self

    def ready_for(self, spectra: Spectra, first: Spectra | None) -> Self:
        """With the first check-ups in `first`, or else among the spectra themselves."""
        require_history(self, first)
        if not isinstance(self.history, History):
            return self
        pool = spectra if first is None else first
        pool.require_some("take as first check-ups")
        model = self.with_firsts(pool, apart=first is not None)
        history = model.history
        assert history is not None
        rows = history.firsts(spectra, pool)
        found = (rows >= 0) & self.scope.answers(pool)[rows]
        lacking = ~found & ~history.is_first(spectra, pool)
        if lacking.any() or not found.any():
            log.warning(
                "%d of %d spectra have no earlier check-up%s of the same %s%s, on the model's "
                "frequencies. Each is read alone.",
                *(lacking.sum() or len(spectra), len(spectra), " by `cycle`" * (first is None)),
                " and ".join(["cell", *history.conditions]),
                f" with its {history.target}" * history.labelled,
            )
        return model

    def predict(
        self, spectra: Spectra, *, refine: bool = True, first: Spectra | None = None
    ) -> pd.DataFrame:
        """With `task.history`, the first check-ups are in `first`, or else in `spectra`."""
        require_type("spectra", spectra, Spectra)
        spectra.require_some("predict")
        self._note_short_sweeps(spectra)
        model = self.ready_for(spectra, first)
        with each_note_once():
            return model.table(spectra, model.checked_estimate(self.scope.blind(spectra)))

    def table(self, spectra: Spectra, estimate: Estimate) -> pd.DataFrame:
        """The labels, then the answer in columns named after the target."""
        return spectra.with_results(self._columns(spectra, estimate))

    def _columns(self, spectra: Spectra, estimate: Estimate) -> dict[str, Any]:
        target, name = self.scope.target, self.scope.target.name
        doubted = self._incomplete(spectra) | self._unfamiliar(self.scope.blind(spectra))
        answer: dict[str, Any] = {f"{name}_pred": estimate.value}
        if len(target.classes):
            answer[f"{name}_class"] = target.shown(target.ranking(estimate)[:, 0])
        if target.names:
            answer[f"{name}_pred"] = answer[f"{name}_class"]
        elif estimate.low is not None:
            answer |= {f"{name}_low": estimate.low, f"{name}_high": estimate.high}
        score = self.scope.novelty.score(self.scope.z_ohm(spectra))
        answer |= {"anomaly": doubted | ~(score <= 1), "anomaly_score": score}
        if estimate.probabilities is not None:
            shown = target.shown(target.classes)
            for label, column in zip(shown, estimate.probabilities.T, strict=True):
                answer[f"{name}_prob_{label if target.names else format(label, '.12g')}"] = column
        answer |= zip(self.further_names, self.further(self.scope.blind(spectra)).T, strict=True)
        if HAS_HISTORY in self.further_names:
            answer[HAS_HISTORY] = answer[HAS_HISTORY] > 0
        return answer

    def _unfamiliar(self, spectra: Spectra) -> NDArray[np.bool_]:
        flagged = np.any([self.out_of_range(spectra), *self._faults(spectra).values()], axis=0)
        known = self.scope.temperatures
        if known is None:
            return flagged
        # A model that reads the temperature has given its own note.
        known.note_outside(spectra[~flagged])
        return flagged | known.outside(spectra)

    def _incomplete(self, spectra: Spectra) -> NDArray[np.bool_]:
        if self.scope.least_share is None:
            return ~self.scope.answers(spectra) | self._gapped(spectra)
        incomplete = measured(spectra, self.scope.grid_hz).mean(axis=1) < 1
        if (filled := incomplete & self.scope.answers(spectra)).any():
            log.warning(
                "%d of %d spectra, such as %s, lack some of the model's frequencies, which are "
                "inferred from the rest. Their answers are less sure, and flagged as anomalies.",
                *(filled.sum(), len(spectra), spectra.name(int(filled.argmax()))),
            )
        return incomplete

    def _gapped(self, spectra: Spectra) -> NDArray[np.bool_]:
        """Sweeps with a hole inside the band, wider than a decade and than three grid steps."""
        grid = np.log10(self.scope.grid_hz)
        rows = spectra.frequency_hz if spectra.shared_grid_hz is None else spectra.frequency_hz[:1]
        steps = np.diff(np.log10(np.sort(rows, axis=1)).clip(grid[0], grid[-1]), axis=1)
        gapped = (steps > max(1.05, 3 * np.diff(grid).max(initial=0))).any(axis=1)
        gapped = np.broadcast_to(gapped, len(spectra))
        if gapped.any():
            log.warning(
                "%d of %d spectra, such as %s, skip over a decade of the model's band. Their "
                "answers are unreliable, and flagged as anomalies.",
                *(gapped.sum(), len(spectra), spectra.name(int(gapped.argmax()))),
            )
        return gapped

    def _note_short_sweeps(self, spectra: Spectra) -> None:
        short = ~self.scope.answers(spectra)
        if short.any():
            row = int(np.argmax(short))
            own = spectra.points(row)[0]
            fault = (
                f"Spectrum {spectra.name(row)} spans {own.min():g} to {own.max():g} Hz, but the "
                f"model reads {self.scope.need} ({short.sum()} of {len(spectra)} "
                "spectra fall short)."
            )
            if short.all():
                raise EisdlError(f"{fault} Measure the whole band, or train on the narrower one.")
            log.warning("%s Their answers are unreliable, and flagged as anomalies.", fault)

    def state(self) -> tuple[Settings, Tensors]:
        own_settings, own_tensors = self.own_state()
        novelty = self.scope.novelty
        settings = {
            "target": self.scope.target.settings(),
            "grid_hz": self.scope.grid_hz.tolist(),
            "anomaly_threshold": novelty.threshold,
            "model": own_settings,
        }
        if self.scope.least_share is not None:
            settings["least_share"] = self.scope.least_share
        if self.scope.stretches:
            settings["stretches"] = True
        if known := self.scope.temperatures:
            settings["temperatures_c"] = [known.low, known.high]
        tensors = {
            "novelty.mean": torch.tensor(novelty.mean),
            "novelty.whitener": torch.tensor(novelty.whitener).contiguous(),
        }
        for name, array in vars(self.scope.mistakes).items() if self.scope.mistakes else ():
            tensors[f"mistakes.{name}"] = torch.tensor(array).contiguous()
        return settings, tensors | with_prefix("model.", own_tensors)

    @classmethod
    def restore(cls, settings: Settings, tensors: Tensors) -> Self:
        novelty = Novelty(
            tensors["novelty.mean"].numpy(),
            tensors["novelty.whitener"].numpy(),
            float(settings["anomaly_threshold"]),
        )
        grid_hz = np.array(settings["grid_hz"], dtype=float)
        target = Target.from_settings(settings["target"])
        stretches = bool(settings.get("stretches"))
        ends = settings.get("temperatures_c")
        known = Input(TEMPERATURE, float(ends[0]), float(ends[1])) if ends else None
        arrays = {name: x.numpy() for name, x in under_prefix("mistakes.", tensors).items()}
        mistakes, least_share = (
            MistakeTest(**arrays) if arrays else None,
            settings.get("least_share"),
        )
        scope = Scope(target, grid_hz, novelty, least_share, stretches, known, mistakes)
        return cls.from_own_state(scope, settings["model"], under_prefix("model.", tensors))


# The name in earlier releases, which users' models subclass.
SocModel = LabelModel
