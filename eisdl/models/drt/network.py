"""The network that gives the prior, written once for NumPy arrays and torch tensors.

It starts from the solver's first answer. In each round, dilated convolutions along ln τ propose a
mean and local variances for γ, and that prior is conditioned on the spectrum in closed form. All
that it reads and writes is relative to a local scale, so it knows neither ohms nor seconds.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from eisdl.analysis.drt.grid import BUMPS, PATCH, STEP, Basis
from eisdl.analysis.drt.problem import Posterior, Problem, Sweeps, condition
from eisdl.analysis.drt.solver import Solution

Arrays = Mapping[str, Any]

DILATIONS = (1, 2)
# `Sweeps.near` counts this many points at about 16 a decade.
_MOST_POINTS = 3.5
_CONTEXT, _STATE = 6 + PATCH, 3 * PATCH
_PRIOR = 2 * PATCH + sum(PATCH // gap for gap, _ in BUMPS)


class Backend(NamedTuple):
    """What NumPy and torch spell differently. The layers are float32, and the rest is float64."""

    xp: Any
    single: Callable[[Any], Any]
    double: Callable[[Any], Any]
    linear: Callable[[Any, Any, Any], Any]
    glu: Callable[[Any], Any]
    condition: Callable[[Problem, Basis, Any, Any], Posterior]


def _linear(x: Any, weight: Any, bias: Any) -> Any:
    y = x.reshape(-1, x.shape[-1]) @ weight.T
    y += bias
    return y.reshape(*x.shape[:-1], -1)


def _glu(x: Any) -> Any:
    value, gate = np.split(x, 2, axis=-1)
    gate = np.tanh(0.5 * gate)
    gate += 1
    gate *= value
    gate *= 0.5
    return gate


NUMPY = Backend(np, np.float32, np.float64, _linear, _glu, condition)


class Answer(NamedTuple):
    """Each round's posterior, the last prior, and the band's (N, T) extent below and above γ."""

    rounds: list[Posterior]
    mean: Any
    variance: Any
    below: Any
    above: Any


def layer_shapes(width: int, rounds: int) -> dict[str, tuple[int, int]]:
    """Each linear layer's outputs and inputs."""
    shapes = {}
    for number in range(rounds):
        shapes[f"read{number}"] = width, _CONTEXT + _STATE
        for dilation in DILATIONS:
            shapes[f"mix{number}_{dilation}"] = 2 * width, 3 * width
            shapes[f"add{number}_{dilation}"] = width, width
        shapes[f"prior{number}"] = _PRIOR, width
    return shapes | {"doubt": (width, width + _STATE), "band": (2 * PATCH, width // 2)}


def inputs_of(sweeps: Sweeps, solution: Solution) -> dict[str, Any]:
    """What the network reads, with a row a spectrum."""
    gamma, pull, _ = solution.posterior
    precisions = (solution.weights**2).reshape(len(gamma), 2, -1)
    near = sweeps.near(np.hstack([precisions, sweeps.measured[:, None]]))
    real, imag, points = near.swapaxes(0, 1)
    # A sweep denser than those of training reads as a sparser one with less noise.
    fast, slow = (past.clip(0).round().astype(int) for past in sweeps.past_band)
    nearest_in_band = np.arange(gamma.shape[1]) + fast - slow
    points = points / (np.take_along_axis(points, nearest_in_band, 1) / _MOST_POINTS).clip(1)
    noise = np.sqrt(2 * points / (real + imag))
    scale = np.sqrt(gamma**2 @ sweeps.basis.spread + (0.3 * noise) ** 2)
    log_scale = np.log(scale)
    top = np.where(sweeps.in_band, log_scale, -np.inf).max(axis=1, keepdims=True)
    levels = [
        (log_scale - top) / 3 + 0.5,
        *((0.5 * np.log(points / part) - log_scale) / 2 + 0.5 for part in (real, imag)),
        np.log(points + 0.01) / 2,
        *(np.tanh(past / 8) for past in sweeps.past_band),
    ]
    slopes = 4 * np.gradient(log_scale, axis=1).reshape(len(gamma), -1, PATCH)
    context = np.dstack([*(x[:, PATCH // 2 :: PATCH] for x in levels), slopes]).clip(-4, 4)
    factor, data, *_ = solution.problem
    arrays = factor, data, gamma, pull, scale, noise, context
    names = "factor", "data", "gamma", "pull", "scale", "noise", "context"
    return dict(zip(names, arrays, strict=True))


def forward(ops: Backend, weights: Arrays, rounds: int, basis: Basis, inputs: Arrays) -> Answer:
    """Hidden arrays are (patches, N, channels), where a patch is `PATCH` nodes."""
    xp, scale = ops.xp, inputs["scale"]
    problem, count = Problem(inputs["factor"], inputs["data"]), len(scale)

    def layer(name: str, x: Any) -> Any:
        return ops.linear(x, weights[f"{name}_weight"], weights[f"{name}_bias"])

    def state(gamma: Any, mean: Any, pull: Any) -> Any:
        curves = gamma / scale, 4 * (gamma - mean) / scale, pull * inputs["noise"] / STEP
        patches = [ops.single(x).reshape(count, -1, PATCH).swapaxes(0, 1) for x in curves]
        return xp.asinh(xp.concatenate(patches, axis=2))

    def along_grid(x: Any, sizes: list[int]) -> list[Any]:
        x, ends = ops.double(x).swapaxes(0, 1), np.cumsum([0, *sizes]).tolist()
        return [x[..., a:b].reshape(count, -1) for a, b in pairwise(ends)]

    context = ops.single(inputs["context"]).swapaxes(0, 1)
    gamma = inputs["gamma"]
    seen, hidden, posteriors = state(gamma, gamma, inputs["pull"]), 0, []
    for number in range(rounds):
        hidden = hidden + layer(f"read{number}", xp.concatenate([context, seen], axis=2))
        for dilation in DILATIONS:
            edge = xp.zeros_like(hidden[:dilation])
            before = xp.concatenate([edge, hidden[:-dilation]])
            after = xp.concatenate([hidden[dilation:], edge])
            mixed = layer(
                f"mix{number}_{dilation}", xp.concatenate([before, hidden, after], axis=2)
            )
            hidden = hidden + layer(f"add{number}_{dilation}", ops.glu(mixed))
        sizes = [PATCH, PATCH, *(PATCH // gap for gap, _ in BUMPS)]
        gain, shift, *logs = along_grid(layer(f"prior{number}", hidden), sizes)
        mean = gamma * (1 + xp.tanh(gain @ basis.blur)) + 0.3 * scale * (shift @ basis.blur)
        log_variance = 10 * xp.tanh(xp.concatenate(logs, axis=1) / 4) - 4
        variance = scale[:, basis.centres] ** 2 * xp.exp(log_variance)
        posteriors.append(ops.condition(problem, basis, mean, variance))
        gamma = posteriors[-1].gamma
        seen = state(gamma, mean, posteriors[-1].pull)
    doubt = ops.glu(layer("doubt", xp.concatenate([hidden, seen], axis=2)))
    below, above = (
        scale * xp.exp(5 * xp.tanh(log @ basis.blur / 5) - 1.5)
        for log in along_grid(layer("band", doubt), [PATCH, PATCH])
    )
    return Answer(posteriors, mean, variance, below, above)
