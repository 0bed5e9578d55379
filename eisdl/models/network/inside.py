"""Looking inside trained networks: their last features, and what their answer rests on.

Both take Z′ and Z″ (N, F) and the inputs (N, L).
"""

from contextlib import ExitStack

import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError
from eisdl.models.network.network import Committee

PATH_STEPS = 64


@torch.no_grad()
def last_features(network: Committee, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
    """(N, members × width): what each member's last layer with weights reads."""
    x = network.read(real, imag, labels)
    return torch.cat([_last_input(member, x.clone()) for member in network.members], dim=1)


def _last_input(member: nn.Module, x: Tensor) -> Tensor:
    read: list[Tensor] = []
    with ExitStack() as hooks:
        for layer in member.modules():
            if list(layer.parameters(recurse=False)):
                hook = layer.register_forward_pre_hook(lambda _, given: read.extend(given[:1]))
                hooks.enter_context(hook)
        member(x)
    if not read or len(read[-1]) != len(x):
        raise EisdlError(
            f"{type(member).__name__} has no last layer that reads a row for each spectrum. "
            "End it with an nn.Linear."
        )
    return read[-1].flatten(1)


@torch.enable_grad()
def frequency_parts(
    network: Committee,
    typical: list[Tensor],
    is_text: bool,
    real: Tensor,
    imag: Tensor,
    labels: Tensor,
) -> Tensor:
    """(N, F) integrated gradients, on the straight path from the `typical` Z′ and Z″.

    A row sums to the answer less the typical spectrum's. The answer is the estimate, the mean of
    the set levels under their probabilities, or for text the likeliest class's probability.
    """
    start = torch.stack(typical)[:, None].double()
    change = torch.stack([real, imag]) - start
    likeliest = network.answers(network.read(real, imag, labels))[1].argmax(dim=1, keepdim=True)
    slope = 1.0 if len(network.head.levels) else network.blend.calibration_slope
    total = torch.zeros_like(change)
    for share in (torch.arange(PATH_STEPS) + 0.5) / PATH_STEPS:
        z = (start + share * change).requires_grad_()
        value, probabilities = network.answers(network.read(z[0], z[1], labels))
        answer = probabilities.gather(1, likeliest) if is_text else slope * value
        if not answer.requires_grad:
            raise EisdlError(
                f"No gradient passes through the input {network.channels.input.part.name}, which "
                "attribute needs. Write it in torch, with no .detach() or NumPy."
            )
        total += torch.autograd.grad(answer.sum(), z)[0]
    return (total * change).sum(dim=0) / PATH_STEPS
