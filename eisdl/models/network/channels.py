"""From impedances and labels to the standardised (batch, channels, …) of an architecture."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from eisdl.networks.calling import InputPart
from eisdl.networks.inputs import Steps
from eisdl.networks.part import Part
from eisdl.saving.model import Settings, Tensors, under_prefix
from eisdl.spectra import Floats
from eisdl.supervised.encoder import Encoder
from eisdl.supervised.inputs import Input

# The most numbers that are made at once, and that the scaling is learned from.
AT_ONCE, LEARNED_FROM = 2**20, 2**24


class Channels(Encoder):
    """Z′ and Z″ (N, F) and inputs (N, L) to (N, *shape).

    The first channels are those of `input=`, whose shape is `own_shape`. Each number among the
    inputs, and each word, adds a constant channel.
    """

    # A network extrapolates badly, so a new cell's unusual values are compressed early.
    knee = 1.0
    frequency_hz: Tensor

    def __init__(
        self, source: InputPart, grid_hz: Floats, own_shape: tuple[int, ...], /, **tensors: Tensor
    ) -> None:
        super().__init__(**tensors)
        self.input, self.own_shape = source, own_shape
        self.register_buffer("frequency_hz", torch.tensor(grid_hz).float(), persistent=False)

    @classmethod
    def learn(cls, part: Part, grid_hz: Floats, tensors: list[Tensor], inputs: list[Input]) -> Self:
        """From the training spectra's Z′, Z″ and inputs, in float32."""
        source, (real, imag, _) = InputPart(part), tensors
        given = real, imag, torch.tensor(grid_hz).float()
        source.fit(*given)
        channels = cls(source, grid_hz, source.tried_out(*given))
        every = math.ceil(len(real) / max(LEARNED_FROM // math.prod(channels.own_shape), 64))
        real, imag, labels = (tensor[::every].double() for tensor in tensors)
        return channels.adapt(real, imag, labels, inputs)

    @property
    def shape(self) -> tuple[int, ...]:
        count, *rest = self.own_shape
        return count + len(self.source), *rest

    @property
    def rows_at_once(self) -> int:
        return max(AT_ONCE // math.prod(self.shape), 1)

    def in_float32(self) -> Self:
        """A faster copy, for training."""
        fast = copy.deepcopy(self)
        fast.keep(**{k: x.float() for k, x in self.named_buffers(recurse=False) if k != "source"})
        return fast

    def forward(self, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
        x, own = super().forward(real, imag, labels), len(self.centre)
        spectrum = x[:, :own].unflatten(1, self.own_shape)
        if not len(self.source):
            return spectrum
        constant = x[:, own:, None].expand(-1, -1, own // self.own_shape[0])
        return torch.cat([spectrum, constant.unflatten(2, self.own_shape[1:])], dim=1)

    def _raw(self, real: Tensor, imag: Tensor) -> Tensor:
        # Steps are small differences. Any other input gets float32, for which ONNX has more.
        given = (real, imag) if self.input.part.kind is Steps else (real.float(), imag.float())
        return self.input(*given, self.frequency_hz).flatten(1).to(real.dtype)

    def _scaling(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """At each point of a curve, but for each channel of an image, most of which is empty."""
        by_channel = raw.unflatten(1, (self.own_shape[0], -1))

        def at_each_point(values: Tensor) -> Tensor:
            return values.repeat_interleave(by_channel.shape[2])

        size = at_each_point(by_channel.square().mean(dim=(0, 2)).sqrt())
        size = torch.where(size > 0, size, 1)
        if len(self.own_shape) > 2:
            sd, mean = map(at_each_point, torch.std_mean(by_channel, dim=(0, 2)))
            return mean, sd + 1e-6 * size
        centre, scale = super()._scaling(raw / size)
        return centre * size, scale * size

    def saved(self, typical: list[Tensor]) -> tuple[Settings, Tensors]:
        """What `state_dict` lacks. `typical` are Z′ and Z″ (1, F), to tell an edited input by."""
        settings = {"input": self.input.part.settings(), "shape": list(self.own_shape)}
        return settings, {"probe.input": self.input(*typical, self.frequency_hz).float()}

    @classmethod
    def restored(
        cls, settings: Settings, tensors: Tensors, grid_hz: Floats, typical: list[Tensor]
    ) -> Self:
        own: dict[str, Any] = under_prefix("channels.", tensors)
        state = under_prefix("input.own.", own)
        own = {key: tensor for key, tensor in own.items() if not key.startswith("input.")}
        if "input" in settings:
            part, shape = Part.from_settings(settings["input"], "input"), settings["shape"]
        else:
            # Format version 2 had only this input.
            state, _ = {"coarse": own.pop("coarse")}, own.pop("fine")
            points = state["coarse"].shape[1]
            part, shape = Part(Steps, {"points": points}, "input"), (6, points)
        channels = cls(InputPart(part).with_state(state), grid_hz, tuple(shape), **own)
        if "probe.input" in tensors:
            real, imag = typical
            channels.input.require_as_saved(
                real, imag, channels.frequency_hz, tensors["probe.input"]
            )
        return channels
