"""Time the Nyquist renderer against a whole training step of the default image model."""

import time

import torch

from eisdl.datasets import liion_sim
from eisdl.models.resnet.learner import ResnetLearner
from eisdl.models.resnet.network import NyquistNet, has_fast_bfloat16
from eisdl.supervised.torch_model import as_tensors

STEPS = 30


def main() -> None:
    defaults = ResnetLearner()
    z = as_tensors(liion_sim.load().z_ohm[: defaults.batch_size])
    network = NyquistNet(10, defaults.backbone, defaults.image_size, defaults.axes)
    network.renderer.learn_axes(*z)
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    for bfloat16 in {False, has_fast_bfloat16()}:
        seconds = []
        for _ in range(STEPS):
            began = time.process_time()
            network.renderer(*z)
            drawn = time.process_time()
            optimizer.zero_grad()
            network.head(network.features(*z, bfloat16=bfloat16)).square().mean().backward()
            optimizer.step()
            seconds.append([drawn - began, time.process_time() - drawn])
        render_ms, step_ms = (1000 * torch.tensor(seconds)).median(dim=0).values
        print(
            f"{'bfloat16' if bfloat16 else 'float32'}: rendering takes {render_ms:.1f} ms of a "
            f"{step_ms:.0f} ms step ({render_ms / step_ms:.1%}), in CPU time"
        )


if __name__ == "__main__":
    main()
