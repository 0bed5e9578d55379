"""The forward pass in NumPy, so that prediction need not import torch.

Arrays are float32 in Fortran order. The batch then lies along memory, so that each operation runs
along a long axis and not along a few parameters. That is why each method works on transposes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.evaluate import evaluate
from eisdl.circuits.points import Array, Points
from eisdl.models.ecm.forward import FAMILIES


@dataclass(frozen=True)
class NumpyBackend:
    """A `forward.Backend`. `arrays` holds the weights and the `constants`."""

    circuit: Circuit
    hidden: list[int]
    corrections: int
    arrays: dict[str, np.ndarray]
    xp: Any = np

    def array(self, name: str) -> Array:
        return self.arrays[name]

    def linear(self, name: str, x: Array) -> Array:
        y = (self.arrays[f"{name}.weight"][:, : x.shape[1]] @ x.T).T
        if f"{name}.bias" in self.arrays:
            y += self.arrays[f"{name}.bias"]
        return y

    def sigmoid(self, x: Array) -> Array:
        return 1 / (1 + np.exp(-x))

    def silu(self, x: Array) -> Array:
        """x sigmoid(x), through tanh, which is faster."""
        half = 0.5 * x
        y = np.tanh(half)
        y *= half
        y += half
        return y

    def bounded(self, x: Array, lower: Array, upper: Array) -> Array:
        return np.minimum(np.maximum(x, lower), upper)

    def project(self, curves: Array, basis: Array) -> Array:
        batch = len(curves)
        if basis.ndim == 3:
            return (curves.reshape(batch, 2, -1) @ basis).reshape(batch, -1)
        # (COSINES, F) @ (2, F, batch)
        return (basis.T @ curves.T.reshape(2, -1, batch)).reshape(-1, batch).T

    def one_hot(self, logits: Array) -> Array:
        return self.arrays["identity"][:, logits.argmax(axis=1)].T

    def of_family(self, outputs: Array, family: Array) -> Array:
        by_family = outputs.T.reshape(FAMILIES, -1, len(outputs))
        return np.einsum("fpn,fn->pn", by_family, np.ascontiguousarray(family.T)).T

    def errors(self, parameters: Array, sweeps: Points) -> Array:
        # Frequencies run down the columns (F, 1 or batch), and parameters along the rows.
        omega = 2 * np.pi * np.atleast_2d(sweeps.frequency_hz).T
        columns = np.ascontiguousarray(parameters.T, dtype=np.float32)
        [z] = evaluate(self.circuit.program, np, columns, omega, np.log(omega), np.asarray)
        # A part of Z that is the same at every frequency, or is zero, has fewer axes.
        real, imag = (np.atleast_2d(np.asarray(part, np.float32)).T for part in z)
        return sweeps.errors(np, real, imag)


def parts(z: np.ndarray) -> tuple[Array, Array]:
    """Z′ and Z″ as the backend wants them."""
    return z.real.astype(np.float32, order="F"), z.imag.astype(np.float32, order="F")
