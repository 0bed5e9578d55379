"""A model that ends in a `Blend`, and widens its interval for missing points and inputs."""

from dataclasses import asdict, dataclass, field, replace
from typing import Self

import numpy as np
from torch import nn

from eisdl.saving.model import Settings, StoredNames
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.band import measured
from eisdl.supervised.blending.widening import measure_shifts, widened
from eisdl.supervised.inputs import Input
from eisdl.supervised.model import Scope
from eisdl.supervised.target import Estimate
from eisdl.supervised.torch_model import TorchModel

SHIFT_SPECTRA = 100
BLEND_NAMES = StoredNames(
    {"blend.calibration_slope": "blend.trust", "blend.conformal_quantile": "blend.reach"}
)


@dataclass(frozen=True)
class Errors:
    """What training measured, on held-out cells and by hiding parts of training spectra."""

    members: list[float | None]  # each member's MAE, or None if it failed
    lasting: float  # the share of an error that lasts through a cell's spectra
    by_band: list[list[float]] = field(default_factory=list)  # see `measure_shifts`
    by_input: list[float] = field(default_factory=list)


class BlendedModel(TorchModel):
    left_out = (
        *TorchModel.left_out,
        "the inference of missing points",
        "the widening of intervals for missing points and inputs",
    )

    def __init__(
        self, scope: Scope, network: nn.Module, inputs: list[Input], errors: Errors
    ) -> None:
        super().__init__(scope, network, inputs)
        self.errors = errors

    def estimate(self, spectra: Spectra) -> Estimate:
        estimate = super().estimate(spectra)
        value = estimate.value
        below, above = widened(
            np.abs(np.array([estimate.low, estimate.high]) - value).T,
            measured(spectra, self.scope.grid_hz),
            self.input_values(spectra),
            np.array(self.errors.by_band),
            np.array(self.errors.by_input),
        ).T
        low, high = value - below, value + above
        # Too little of a spectrum rules out none of the values that training saw.
        too_short, levels = ~self.scope.answers(spectra), self.scope.target.levels
        low[too_short] = np.minimum(low[too_short], levels[0])
        high[too_short] = np.maximum(high[too_short], levels[-1])
        return replace(estimate, low=low, high=high)

    def measure_widening(self, z_ohm: Complexes, labels: Floats, seed: int) -> None:
        """Set how far missing points and inputs widen an interval, from training spectra."""
        rows = np.random.default_rng(seed).permutation(len(z_ohm))[:SHIFT_SPECTRA]
        by_band, by_input = measure_shifts(
            lambda *given: self.answer(*given).value, self.scope, z_ohm[rows], labels[rows]
        )
        self.errors = replace(self.errors, by_band=by_band.tolist(), by_input=by_input.tolist())

    def shared_settings(self) -> Settings:
        return {"inputs": list(map(asdict, self.inputs)), "errors": asdict(self.errors)}

    @classmethod
    def restored(cls, scope: Scope, network: nn.Module, settings: Settings) -> Self:
        """From a loaded network and `shared_settings`."""
        inputs = [Input(**one | {"words": tuple(one["words"])}) for one in settings["inputs"]]
        model = cls(scope, network, inputs, Errors(**settings["errors"]))
        # Arrays that do not fit together then fail on loading, and not on the user's spectra.
        model.answer(scope.typical_ohm()[None], np.zeros((1, len(inputs))))
        return model
