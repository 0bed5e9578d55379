"""The default ECM network: a first answer, and two learned corrections that see its error."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot, silu

from eisdl.augment.references import References, is_sound
from eisdl.augment.synthetic import Samples
from eisdl.circuits.elements import UNITS
from eisdl.circuits.layer import ImpedanceLayer
from eisdl.fitting.problem import EXPONENT_RANGE, to_coordinates
from eisdl.models.ecm.conventions import CLIP, COSINES, FAMILIES, MARGIN, is_base
from eisdl.models.ecm.network import Attempt, EcmNetwork, perceptron
from eisdl.models.ecm.sweeps import Sweeps

_GATES = 64
# A component of ln Z smaller than this is not amplified any further.
_LEAST_COMPONENT = 0.006


class StagedNetwork(EcmNetwork):
    """Reads a spectrum's shape, picks a family of solutions, answers, and corrects the answer.

    - It works on Z over its geometric mean, and gives that scale back to the parameters.
    - The best fit can jump between spectra that look alike, as when an arc leaves the band and
      another splits. One smooth map cannot follow that, so each family has outputs of its own.
    - A correction is linear in the error (Z_fit − Z) / Z, with gains that depend on the spectrum.
      It uses no derivative of the circuit, solves nothing and tests nothing: the cost is fixed.
    """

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
    is_base: Tensor
    ohm_power: Tensor
    family_of_reference: Tensor

    def build(self, points: int, size: int) -> None:
        inputs, width = 2 * COSINES, self.hidden[-1]
        self.layer = ImpedanceLayer(self.circuit)
        self.body = perceptron([inputs + COSINES, *self.hidden], nn.SiLU)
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
        units = self.circuit.units
        self.register_buffer("is_base", torch.tensor(is_base(self.circuit)), False)
        self.register_buffer("is_exponent", torch.tensor(self.circuit.is_exponent), False)
        self.register_buffer("ohm_power", torch.tensor([UNITS[u][0] for u in units]), False)

    def adapt(self, references: References, samples: Samples) -> None:
        sweeps, exponent = references.sweeps, self.circuit.is_exponent
        known_hz = np.append(references.grid_hz, [] if sweeps is None else sweeps.frequency_hz)
        self._fill(grid_hz=references.grid_hz, off_grid=np.array(sweeps is not None))
        self._fill(band_hz=np.array([np.nanmin(known_hz), np.nanmax(known_hz)]))
        floors_pct = samples.floors_pct(references, 10_000)
        self._fill(error_size=np.array(max(float(np.median(floors_pct)), 0.3) / 300))

        rows = np.flatnonzero(is_sound(floors_pct))
        z, reference = samples.z_ohm[rows], samples.reference[rows]
        features, log_scale = self._features(*(torch.tensor(x).float() for x in (z.real, z.imag)))
        variances, axes = torch.linalg.eigh(features.double().T.cov(correction=0))
        whitening = axes / (variances + _LEAST_COMPONENT**2).sqrt()
        self._fill(mean=features.mean(dim=0), whitening=whitening)
        # Beyond this range the answer stops following, so that a wrong unit is still an anomaly.
        self._fill(log_scale_range=torch.stack([log_scale.min() - 0.5, log_scale.max() + 0.5]))

        scaled = torch.tensor(to_coordinates(self.circuit, samples.parameters[rows]))
        x = (scaled - self._shift(scaled, log_scale)).numpy()
        families = references.families(FAMILIES)
        self.register_buffer("family_of_reference", torch.tensor(families), False)
        members = [x[families[reference] == family] for family in range(FAMILIES)]
        low, centre, high = np.stack(
            [np.quantile(own if len(own) else x, [0.16, 0.5, 0.84], axis=0) for own in members], 1
        )
        spread = np.clip((high - low) / 2, np.where(exponent, 0.03, 0.1), 1.0)
        # A part may shrink until it is off, but not grow far past any that was seen.
        power = self.ohm_power.numpy()
        wide = x.min(0) - np.where(power < 0, 1, 8), x.max(0) + np.where(power > 0, 1, 8)
        bounds = np.where(exponent, np.array(EXPONENT_RANGE)[:, None], wide)
        own = to_coordinates(self.circuit, np.array(self.limits))
        bounds = np.where(exponent & ~np.isnan(own), own, bounds)
        own = np.where(np.isnan(own), [[-80.0], [80.0]], own)
        self._fill(centre=centre, spread=spread, bounds=bounds, own_bounds=own)

    def unordered(self, real: Tensor, imag: Tensor) -> Tensor:
        return self.attempt(real, imag).parameters

    def attempt(
        self,
        real: Tensor,
        imag: Tensor,
        sweeps: Sweeps | None = None,
        reference: Tensor | None = None,
    ) -> Attempt:
        features, log_scale = self._features(real, imag)
        features = ((features - self.mean) @ self.whitening).clamp(-CLIP, CLIP)
        log_scale = self._bounded(log_scale, *self.log_scale_range)
        sweeps = sweeps or Sweeps.on_grid(self.grid_hz, real, imag)
        pooling = self._cosines(sweeps.frequency_hz) * sweeps.share[..., None]
        # How the points are spread, against the grid: the best fit depends on that too.
        density = 10 * (pooling.sum(dim=-2) - self._cosines(self.grid_hz).mean(dim=0))
        density = density.expand(real.shape[0], -1)
        hidden = silu(self.body(torch.cat([features, density], dim=1)))
        logits = self.router(hidden)
        firsts = self.head(hidden).unflatten(1, (FAMILIES, -1)) + self.shortcut(features)[:, None]
        # Only training tries the families out. A trained network follows its router.
        number = logits.argmax(dim=1) if reference is None else self.family_of_reference[reference]
        if reference is not None and self.may_change_family:
            number = self._closest(firsts.detach(), log_scale, sweeps, number)
        family = (number[:, None] == torch.arange(FAMILIES, device=real.device)).to(real)
        centre, spread = family @ self.centre, family @ self.spread

        def own(outputs: Tensor) -> Tensor:
            return (outputs.unflatten(1, (FAMILIES, -1)) * family[..., None]).sum(dim=1)

        gate = self.gate(torch.cat([hidden, family], dim=1))

        y, drafts = (firsts * family[..., None]).sum(dim=1), []
        for _ in range(self.corrections):
            draft = self._parameters_of(centre + spread * y, log_scale)
            errors = sweeps.errors(*self.layer(draft, sweeps.frequency_hz))
            drafts.append((draft, errors))
            error = (errors @ pooling).flatten(1) / self.error_size
            error = error / (1 + error.square().mean(dim=1, keepdim=True) / CLIP**2).sqrt()
            gains = gate + self.answer_gate(y.clamp(-CLIP, CLIP))
            y = y + (0.1 * own(self.correction(gains * self.error(error)))).tanh()
        routing = None if reference is None else cross_entropy(logits, number)
        return Attempt(self._parameters_of(centre + spread * y, log_scale), drafts, routing)

    def normalised(self, parameters: Tensor) -> Tensor:
        x = torch.where(self.is_exponent, parameters, parameters.log())
        return (x - self.centre[0]) / self.spread.amax(dim=0)

    def typical(self) -> Tensor:
        return self._parameters_of(self.centre[:1], self.log_scale_range.mean())[0]

    @torch.no_grad()
    def _closest(self, firsts: Tensor, log_scale: Tensor, sweeps: Sweeps, usual: Tensor) -> Tensor:
        """The family whose first answer fits best. The reference's keeps a near tie."""
        x = (self.centre + self.spread * firsts).transpose(0, 1)
        parameters = self._parameters_of(x.flatten(0, 1), log_scale.repeat(FAMILIES, 1))
        fitted = zip(*self.layer(parameters.view_as(x), sweeps.frequency_hz), strict=True)
        residuals = torch.stack([sweeps.residual_pct(sweeps.errors(*z)) for z in fitted], dim=1)
        return (residuals * (1 - 0.05 * one_hot(usual, FAMILIES))).argmin(dim=1)

    def _cosines(self, frequency_hz: Tensor) -> Tensor:
        """(..., F) to (..., F, COSINES)."""
        low, high = self.band_hz.log()
        place = (frequency_hz.log() - low) / (high - low).clamp(min=1e-6)
        angle = math.pi * (place + MARGIN) / (1 + 2 * MARGIN)
        return (angle[..., None] * torch.arange(COSINES, device=angle.device)).cos()

    def _features(self, real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
        """The cosine sums of ln |Z / scale| and of the phase, and ln scale (batch, 1)."""
        log_modulus = 0.5 * (real * real + imag * imag).log()
        log_scale = log_modulus.mean(dim=1, keepdim=True)
        pooling = self._cosines(self.grid_hz) / len(self.grid_hz)
        curves = log_modulus - log_scale, torch.atan2(imag, real)
        return torch.cat([curve @ pooling for curve in curves], dim=1), log_scale

    def _shift(self, x: Tensor, log_scale: Tensor) -> Tensor:
        """What multiplying Z by the scale adds to the coordinates `x`."""
        following = torch.cat([x[:, 1:], x[:, :1]], dim=1).clamp(min=EXPONENT_RANGE[0])
        return log_scale * torch.where(self.is_base, 1 / following, self.ohm_power)

    def _parameters_of(self, x: Tensor, log_scale: Tensor) -> Tensor:
        x = self._bounded(x, *self.bounds)
        x = self._bounded(x + self._shift(x, log_scale), *self.own_bounds)
        return torch.where(self.is_exponent, x, x.exp())
