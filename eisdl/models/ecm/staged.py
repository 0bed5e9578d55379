"""The layers, scaling and training of the default ECM network, `forward.staged`."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot

from eisdl.analysis.whitening import whitener
from eisdl.augment.references import References, is_sound
from eisdl.augment.synthetic import Samples
from eisdl.circuits.points import Points
from eisdl.fitting.problem import EXPONENT_RANGE, to_coordinates
from eisdl.models.ecm import forward
from eisdl.models.ecm.forward import COSINES, FAMILIES, Encoded
from eisdl.models.ecm.network import Attempt, EcmNetwork, perceptron

_GATES = 64
# A component of ln Z smaller than this is not amplified any further.
_LEAST_COMPONENT = 0.006


class StagedNetwork(EcmNetwork):
    architecture = "staged"
    reads_sweeps = True

    grid_hz: Tensor
    band_hz: Tensor
    off_grid: Tensor
    mean: Tensor
    whitening: Tensor
    error_size: Tensor
    log_scale_range: Tensor
    centre: Tensor
    spread: Tensor
    bounds: Tensor
    own_bounds: Tensor
    is_exponent: Tensor
    ohm_power: Tensor
    family_of_reference: Tensor

    def build(self, points: int, size: int) -> None:
        inputs, width = 2 * COSINES, self.hidden[-1]
        self.body = perceptron([inputs + COSINES, *self.hidden])
        self.router = nn.Linear(width, FAMILIES)
        self.head = nn.Linear(width, FAMILIES * size)
        self.shortcut = nn.Linear(inputs, size, bias=False)
        self.gate = nn.Linear(width + FAMILIES, _GATES)
        self.answer_gate = nn.Linear(size, _GATES, bias=False)
        self.error = nn.Linear(inputs, _GATES)
        self.correction = nn.Linear(_GATES, FAMILIES * size)
        for part in (self.head, self.shortcut, self.correction, self.answer_gate):
            for weights in part.parameters():
                nn.init.zeros_(weights)
        nn.init.ones_(self.gate.bias)

        self._buffers_of(grid_hz=(points,), band_hz=(2,), off_grid=(), error_size=())
        self._buffers_of(mean=(inputs,), whitening=(inputs, inputs), log_scale_range=(2,))
        self._buffers_of(centre=(FAMILIES, size), spread=(FAMILIES, size))
        self._buffers_of(bounds=(2, size), own_bounds=(2, size))

    def adapt(self, references: References, samples: Samples) -> None:
        sweeps, exponent = references.sweeps, self.circuit.is_exponent
        known_hz = np.append(references.grid_hz, [] if sweeps is None else sweeps.frequency_hz)
        self._fill(grid_hz=references.grid_hz, off_grid=np.array(sweeps is not None))
        self._fill(band_hz=np.array([np.nanmin(known_hz), np.nanmax(known_hz)]))
        floors_pct = samples.floors_pct(references, 10_000)
        # The unit of a correction's input: a third of the usual best residual, as a share.
        self._fill(error_size=np.array(max(float(np.median(floors_pct)), 0.3) / 300))

        rows = np.flatnonzero(is_sound(floors_pct))
        z, reference = samples.z_ohm[rows], samples.reference[rows]
        real, imag = torch.tensor(z.real).float(), torch.tensor(z.imag).float()
        grid = Points.on_grid(self.grid_hz, real, imag)
        features, log_scale = forward.shape_and_scale(self, grid, forward.cosine_basis(self, grid))
        whitening = whitener(features.double().T.cov(correction=0), _LEAST_COMPONENT**2, torch)
        self._fill(mean=features.mean(dim=0), whitening=whitening)
        # Beyond this range the answer stops following, so that a wrong unit is still an anomaly.
        self._fill(log_scale_range=torch.stack([log_scale.min() - 0.5, log_scale.max() + 0.5]))

        scaled = torch.tensor(to_coordinates(self.circuit, samples.parameters[rows]))
        x = (scaled - log_scale * forward.scale_powers(self, scaled)).numpy()
        families = references.families(FAMILIES)
        self.register_buffer("family_of_reference", torch.tensor(families), False)
        members = [x[families[reference] == family] for family in range(FAMILIES)]
        low, centre, high = np.stack(
            [np.quantile(own if len(own) else x, [0.16, 0.5, 0.84], axis=0) for own in members], 1
        )
        spread = np.clip((high - low) / 2, np.where(exponent, 0.03, 0.1), 1.0)
        # A part may shrink until it is off, but not grow far past any that was seen:
        # by e⁸ in the one direction, and by e in the other.
        power = self.ohm_power.numpy()
        wide = x.min(0) - np.where(power < 0, 1, 8), x.max(0) + np.where(power > 0, 1, 8)
        bounds = np.where(exponent, np.array(EXPONENT_RANGE)[:, None], wide)
        own = to_coordinates(self.circuit, np.array(self.limits))
        bounds = np.where(exponent & ~np.isnan(own), own, bounds)
        own = np.where(np.isnan(own), [[-80.0], [80.0]], own)
        self._fill(centre=centre, spread=spread, bounds=bounds, own_bounds=own)

    def attempt(
        self,
        real: Tensor,
        imag: Tensor,
        sweeps: Points | None = None,
        reference: Tensor | None = None,
    ) -> Attempt:
        encoded = forward.encode(self, real, imag, sweeps)
        logits = self.router(encoded.hidden)
        if reference is None:
            return Attempt(*forward.corrected_answer(self, encoded, self.one_hot(logits)))
        # Only training tries the families out, and teaches the router the one that it took.
        number = self.family_of_reference[reference]
        if self.may_change_family:
            number = self._closest(encoded, number)
        answer = forward.corrected_answer(self, encoded, self.array("identity")[number])
        return Attempt(answer.parameters, answer.drafts, cross_entropy(logits, number))

    def normalised(self, parameters: Tensor) -> Tensor:
        x = torch.where(self.is_exponent, parameters, parameters.log())
        return (x - self.centre[0]) / self.spread.amax(dim=0)

    def typical(self) -> Tensor:
        return forward.rescaled_parameters(self, self.centre[0], self.log_scale_range.mean())

    @torch.no_grad()
    def _closest(self, encoded: Encoded, usual: Tensor) -> Tensor:
        """The family whose first answer fits best. The reference's keeps a near tie."""
        # Every family at once, along a new first axis.
        families = self.array("identity")[:, None]
        y = forward.first_outputs(self, encoded, families)
        x = families @ self.centre + families @ self.spread * y
        parameters = forward.rescaled_parameters(self, x, encoded.log_scale)
        residuals = encoded.sweeps.residual_pct(self.errors(parameters, encoded.sweeps)).T
        return (residuals * (1 - 0.05 * one_hot(usual, FAMILIES))).argmin(dim=1)
