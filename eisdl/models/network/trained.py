"""From trained networks to a label's model, whose interval rests on their held-out answers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.models.network.channels import Channels
from eisdl.models.network.circuit_head import CircuitHead
from eisdl.models.network.model import NetworkModel
from eisdl.models.network.network import Committee
from eisdl.networks.architecture import Architecture
from eisdl.supervised.blending.fitting import HeldAnswers, fit_blend, held_cells, lasting_share
from eisdl.supervised.blending.model import Errors
from eisdl.supervised.head import LabelHead
from eisdl.supervised.inputs import Input, input_values
from eisdl.supervised.learner import Learned, Lesson
from eisdl.supervised.torch_model import as_tensors
from eisdl.training.splits import Rows, Split


@dataclass(frozen=True)
class Trained:
    """What the models of all the labels share. The first label's also gives the `circuit`."""

    architecture: Architecture
    channels: Channels
    members: nn.ModuleList
    inputs: list[Input]
    circuit: CircuitHead | None

    @torch.no_grad()
    def for_label(
        self, lesson: Lesson, head: LabelHead, first: int, splits: list[Split]
    ) -> Learned:
        """The label's outputs start at `first`. Each member has not seen its split's held rows."""
        scope, target = lesson.scope, lesson.scope.target
        z_ohm, labels = scope.z_ohm(lesson.spectra), input_values(self.inputs, lesson.spectra)
        tensors = [tensor.double() for tensor in as_tensors(z_ohm, labels)]
        outputs = [
            member(x)[:, first : first + head.outputs]
            for member, split in zip(self.members, splits, strict=True)
            for _, x in self._read(tensors, split.held)
        ]
        answers, probabilities = head(torch.cat(outputs)[None])
        truth = np.concatenate([lesson.values[split.held] for split in splits])
        cell, held_out = held_cells(lesson, splits), lesson.held_out(splits)
        # The saved networks are the validated ones, and have seen no more spectra than those.
        held = HeldAnswers(answers, probabilities, truth, cell, share=1.0)
        blend, validation = fit_blend(held, target, held_out)
        rest = self._templates(lesson, tensors), first, None if first else self.circuit
        network = Committee(self.architecture, self.channels, self.members, head, blend, *rest)
        residuals = truth - answers[:, 0].numpy()
        errors = Errors([float(np.abs(residuals).mean())], lasting_share(residuals, cell))
        model = NetworkModel(scope, network, self.inputs, errors)
        model.measure_widening(z_ohm, labels, lesson.seed)
        return Learned(model, (truth, model.as_estimate(*validation)), held_out=held_out)

    def _read(self, tensors: list[Tensor], rows: Rows) -> Iterator[tuple[Rows, Tensor]]:
        """Some of the rows at a time, with their channels."""
        for first in range(0, len(rows), self.channels.rows_at_once):
            some = rows[first : first + self.channels.rows_at_once]
            x = self.channels(*(tensor[some] for tensor in tensors)).float()
            yield some, self.channels.input.require_finite(x)

    def _templates(self, lesson: Lesson, tensors: list[Tensor]) -> Tensor:
        """(levels, channels, …) the mean channels at each set level."""
        target = lesson.scope.target
        if not target.discrete:
            return torch.zeros(0, *self.channels.shape)
        one_hot = torch.tensor(target.weights(lesson.values)).float().nan_to_num()
        shares = one_hot / one_hot.sum(dim=0).clamp(min=1)
        parts = self._read(tensors, np.arange(len(shares)))
        return torch.stack([torch.tensordot(shares[some].T, x, 1) for some, x in parts]).sum(dim=0)
