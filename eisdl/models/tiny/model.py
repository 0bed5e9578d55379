"""The trained `state_tiny` model."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from eisdl.models.tiny.c_form import tiny_form
from eisdl.models.tiny.network import TinyFeatures, TinyHead, TinyNetwork
from eisdl.saving.model import (
    CForm,
    Settings,
    StoredNames,
    Tensors,
    under_prefix,
    with_prefix,
)
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.inputs import TEMPERATURE, Input
from eisdl.supervised.mistakes import MistakeTest
from eisdl.supervised.model import Scope
from eisdl.supervised.torch_model import TorchModel

if TYPE_CHECKING:
    from eisdl.models.tiny.quick import Study

_STORED_NAMES = StoredNames({"head.conformal_quantile": "head.reach"})

# In decades. Further from any measured point, a frequency's impedance is a guess.
FURTHEST = 0.2


class StateTiny(TorchModel):
    """`thermometer` is the range of temperatures that it knows, if it reads any.

    A model saved by an earlier release has no `mistake_test`.
    """

    kind = "state_tiny"
    # The training spectra, for the report of the run that made the model. They are never saved.
    study: "Study | None" = None

    def __init__(
        self,
        scope: Scope,
        features: TinyFeatures,
        head: TinyHead,
        thermometer: Input | None,
        periods: float,
        mistake_test: MistakeTest | None = None,
    ) -> None:
        super().__init__(scope, TinyNetwork(features, head), [thermometer] if thermometer else [])
        self.features, self.head = features, head
        self.thermometer, self.periods = thermometer, periods
        self.mistake_test = mistake_test

    @property
    def seconds(self) -> float:
        """To measure its frequencies one after another."""
        return float((self.periods / self.scope.grid_hz).sum())

    @property
    def reading(self) -> str:
        listed = ", ".join(f"{hz:g}" for hz in self.scope.grid_hz)
        return (
            f"The model reads {listed} Hz{' and the temperature' * bool(self.thermometer)}: "
            f"{self.seconds:.3g} s of measuring, at {self.periods:g} periods each."
        )

    def input_values(self, spectra: Spectra) -> Floats:
        return temperatures(self.thermometer, spectra)

    def _faults(self, spectra: Spectra) -> dict[str, NDArray[np.bool_]]:
        grid_hz, z_ohm = self.scope.grid_hz, self.scope.z_ohm(spectra)
        logs = np.nan_to_num(np.log10(spectra.frequency_hz), nan=np.inf)
        gaps = np.max([np.abs(logs - one).min(axis=1) for one in np.log10(grid_hz)], axis=0)
        listed = ", ".join(f"{hz:g}" for hz in grid_hz)
        faults = {
            f"lack a point near one of {listed} Hz": (gaps > FURTHEST)
            | ~self.scope.answers(spectra),
            "have a Z′ or Z″ of exactly zero": ((z_ohm.real == 0) | (z_ohm.imag == 0)).any(axis=1),
        }
        if self.thermometer:
            faults[f"have no {TEMPERATURE}"] = np.isnan(self.thermometer.values(spectra))
        return faults | super()._faults(spectra)

    def own_state(self) -> tuple[Settings, Tensors]:
        range_c = [self.thermometer.low, self.thermometer.high] if self.thermometer else None
        tensors = dict(self.network.state_dict())
        if self.mistake_test:
            arrays = {k: torch.tensor(a).contiguous() for k, a in vars(self.mistake_test).items()}
            tensors |= with_prefix("mistakes.", arrays)
        return {"range_c": range_c, "periods": self.periods}, _STORED_NAMES.to_stored(tensors)

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        range_c, tensors = settings["range_c"], _STORED_NAMES.from_stored(tensors)
        arrays = {k: tensor.numpy() for k, tensor in under_prefix("mistakes.", tensors).items()}
        model = cls(
            scope,
            TinyFeatures(**under_prefix("features.", tensors)),
            TinyHead(**under_prefix("head.", tensors)),
            Input(TEMPERATURE, float(range_c[0]), float(range_c[1])) if range_c else None,
            float(settings["periods"]),
            MistakeTest(**arrays) if arrays else None,
        )
        # Arrays that do not fit together then fail on loading, and not on the user's spectra.
        model.answer(scope.typical_ohm()[None], np.zeros((1, len(model.inputs))))
        if model.mistake_test:
            model.mistake_test.suspected(scope.typical_ohm()[None])
        return model

    def c_form(self) -> CForm:
        parts = self.scope, self.features, self.head, self.thermometer, self.mistake_test
        return tiny_form(*parts, self.reading, self._c_outputs)

    def _c_outputs(self, spectra: Spectra) -> Floats:
        if not self.thermometer:
            # The chip is then given no temperature to check.
            spectra = Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels[["spectrum"]])
        target, estimate = self.scope.target, self.checked_estimate(self.scope.blind(spectra))
        columns: list[Any] = [] if target.names else [estimate.value, estimate.low, estimate.high]
        if estimate.probabilities is not None:
            columns += [target.ranking(estimate)[:, 0], estimate.probabilities.max(axis=1)]
        return np.column_stack([*columns, self.table(spectra, estimate)["anomaly"]])


def temperatures(thermometer: Input | None, spectra: Spectra) -> Floats:
    """(N, 1), with the middle of the known range for a missing one; (N, 0) with no thermometer."""
    if thermometer is None:
        return np.empty((len(spectra), 0))
    middle_c = (thermometer.low + thermometer.high) / 2
    return np.nan_to_num(thermometer.values(spectra), nan=middle_c)[:, None]
