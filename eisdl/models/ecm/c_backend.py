"""The forward pass as C, for one spectrum on the network's grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.points import Array, Points
from eisdl.models.ecm.forward import COSINES, FAMILIES, FORWARD
from eisdl.models.ecm.frozen import FrozenNetwork
from eisdl.saving import c_vectors
from eisdl.saving.c_vectors import Vector, dense, given, routine, write_function


def network_code(net: FrozenNetwork) -> tuple[dict[str, Any], str]:
    """The tables and the code of `network(real, imag, out)`, which calls c_form's `misfit`."""
    arrays = net.in_numpy.arrays
    backend = CBackend(net.circuit, net.hidden, net.corrections, arrays)
    real, imag = given("real", len(net.grid_hz)), given("imag", len(net.grid_hz))
    parameters = FORWARD[net.architecture](backend, real, imag)
    signature = "static void network(const float *real, const float *imag, float *out)"
    return write_function(signature, parameters, arrays)


@dataclass(frozen=True)
class CBackend:
    """A `forward.Backend`. What does not depend on the spectrum is worked out now, in NumPy."""

    circuit: Circuit
    hidden: list[int]
    corrections: int
    arrays: dict[str, np.ndarray]
    xp: Any = c_vectors

    def array(self, name: str) -> Array:
        return self.arrays[name]

    def linear(self, name: str, x: Vector) -> Vector:
        return dense(self.arrays[f"{name}.weight"][:, : x.size], x, self.arrays.get(f"{name}.bias"))

    def sigmoid(self, x: Vector) -> Vector:
        return 1 / (1 + c_vectors.exp((-x).clip(-80, 80)))

    def silu(self, x: Vector) -> Vector:
        return x * self.sigmoid(x)

    def bounded(self, x: Vector, lower: Array, upper: Array) -> Vector:
        return x.clip(lower, upper)

    def project(self, curves: Vector, basis: np.ndarray) -> Vector:
        """The whole basis would take 8 kB of flash at 128 points, so only cos θ is stored."""
        points, first_cosine = len(basis), basis[:, 1] / basis[:, 0]
        code = (
            f"cosine_means({{0}}, {{1}}, {points}, {COSINES}, {{out}});\n"
            f"cosine_means({{0}}, {{1}} + {points}, {points}, {COSINES}, {{out}} + {COSINES});"
        )
        return routine(2 * COSINES, code, first_cosine, curves)

    def one_hot(self, logits: Vector) -> Vector:
        return routine(FAMILIES, f"one_hot({{0}}, {FAMILIES}, {{out}});", logits)

    def of_family(self, outputs: Vector, family: Vector) -> Vector:
        size = outputs.size // FAMILIES
        code = f"pick_row({{0}}, {{1}}, {FAMILIES}, {size}, {{out}});"
        return routine(size, code, outputs, family)

    def errors(self, parameters: Vector, sweeps: Points) -> Vector:
        code = "misfit({0}, {1}, {2}, {out});"
        return routine(2 * sweeps.real.size, code, parameters, sweeps.real, sweeps.imag)
