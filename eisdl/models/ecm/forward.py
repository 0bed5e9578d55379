"""The forward pass of each ECM network, written once.

A `Backend` carries it out: torch for training and ONNX, NumPy for prediction, which must not import
torch, and a writer of C for a chip. Arrays have the batch first. F counts the frequencies, and P
the circuit's parameters. `curves` are two curves over frequency side by side, (batch, 2 F).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import UNITS
from eisdl.circuits.points import Array, Points
from eisdl.fitting.problem import EXPONENT_RANGE

# The architecture of a network whose body is any plain module. It alone needs torch.
PLAIN = "plain"
# A curve over ln f is summed up by this many cosines, so no weight count grows with the grid.
COSINES = 16
# The training spectra's fits are clustered into this many families, by `References.families`.
FAMILIES = 4
CORRECTIONS = 2
# Inputs are cut off here, in standard deviations, so that a wild spectrum gets a tame answer.
CLIP = 5.0
# The ends of the band lie this far inside the cosines' half period, where these are not flat.
MARGIN = 0.05


class Backend(Protocol):
    """A network's weights, and the few operations that differ between torch, NumPy and C.

    `xp` holds the functions that all three name as NumPy does, such as `exp` and `where`.
    """

    @property
    def xp(self) -> Any: ...
    @property
    def circuit(self) -> Circuit: ...
    @property
    def hidden(self) -> list[int]: ...
    @property
    def corrections(self) -> int: ...

    def array(self, name: str) -> Array:
        """One of the network's stored arrays, or of `constants`."""

    def linear(self, name: str, x: Array) -> Array:
        """x Wᵀ + b. If `x` is narrower than the layer, its missing columns are zeros."""

    def sigmoid(self, x: Array) -> Array: ...

    def silu(self, x: Array) -> Array: ...

    def bounded(self, x: Array, lower: Array, upper: Array) -> Array:
        """`x` within its bounds, in a way that training can undo."""

    def project(self, curves: Array, basis: Array) -> Array:
        """(batch, 2 COSINES): each curve times `basis`, which is ([batch,] F, COSINES)."""

    def one_hot(self, logits: Array) -> Array:
        """(batch, FAMILIES): 1 at the largest logit, and 0 elsewhere."""

    def of_family(self, outputs: Array, family: Array) -> Array:
        """The P of the (batch, FAMILIES × P) outputs that belong to the one-hot `family`."""

    def errors(self, parameters: Array, sweeps: Points) -> Array:
        """The real and imaginary parts of (Z_fit − Z) / Z, as curves."""


def constants(circuit: Circuit) -> dict[str, np.ndarray]:
    """The arrays that follow from the circuit, and so are not saved."""
    return {
        "is_exponent": np.array(circuit.is_exponent),
        "is_base": np.array(is_base(circuit)),
        "ohm_power": np.array([UNITS[unit][0] for unit in circuit.units], dtype=np.float32),
        "next_parameter": np.roll(np.arange(len(circuit.units)), -1),
        "harmonics": np.arange(COSINES, dtype=np.float32),
        "identity": np.eye(FAMILIES, dtype=np.float32),
    }


def is_base(circuit: Circuit) -> list[bool]:
    """Which parameters are the base of a power: La's L, in (Ls)^α. It goes as scale^(1 / α)."""
    units = circuit.units
    return [units[index : index + 2] == ["H", "exponent"] for index in range(len(units))]


def polar(xp: Any, real: Array, imag: Array) -> tuple[Array, Array]:
    """ln |Z| and the phase."""
    return 0.5 * xp.log(real * real + imag * imag), xp.arctan2(imag, real)


def from_coordinates(net: Backend, x: Array) -> Array:
    """Parameters, from the exponents themselves and the logarithms of all the others."""
    return net.xp.where(net.array("is_exponent"), x, net.xp.exp(x))


def _body(net: Backend, x: Array, layers: int, activation: Callable[[Array], Array]) -> Array:
    """Linear layers with an activation between each two. Their saved names count in twos."""
    x = net.linear("body.0", x)
    for index in range(1, layers):
        x = net.linear(f"body.{2 * index}", activation(x))
    return x


def paper(net: Backend, real: Array, imag: Array) -> Array:
    """That of Electronics 12, 5038: min-max inputs, ReLU layers, a sigmoid over each range."""
    low, span = net.array("input_low"), net.array("input_span")
    x = net.xp.concatenate([(real - low[0]) / span[0], (imag - low[1]) / span[1]], axis=-1)
    y = _body(net, x, len(net.hidden) + 1, lambda x: x.clip(0, None))
    return net.array("lower") + net.array("span") * net.sigmoid(y)


def whitened(
    net: Backend, real: Array, imag: Array, plain_body: Callable[[Array], Array] | None = None
) -> Array:
    """Whitened ln |Z| and phase in; log parameters out, as a linear map plus a perceptron.

    A `plain_body` takes the perceptron's place, and reads the curves before they are whitened.
    """
    centred = net.xp.concatenate(polar(net.xp, real, imag), axis=-1) - net.array("mean")
    features = centred @ net.array("whitening")
    y = plain_body(centred) if plain_body else _body(net, features, len(net.hidden) + 1, net.silu)
    x = net.array("centre") + net.array("spread") * (y + net.linear("shortcut", features))
    return from_coordinates(net, net.bounded(x, net.array("lower"), net.array("upper")))


def staged(net: Backend, real: Array, imag: Array, sweeps: Points | None = None) -> Array:
    """Read a spectrum's shape, pick a family of solutions, answer, and correct the answer.

    - It works on Z over its geometric mean, and gives that scale back to the parameters.
    - The best fit can jump between spectra that look alike, as when an arc leaves the band and
      another splits. One smooth map cannot follow that, so each family has outputs of its own.
    - A correction is linear in the error (Z_fit − Z) / Z, with gains that depend on the spectrum.
      It uses no derivative of the circuit, solves nothing and tests nothing: the cost is fixed.

    `real` and `imag` are on the grid. `sweeps` are the spectra's own points, if those differ.
    """
    encoded = encode(net, real, imag, sweeps)
    family = net.one_hot(net.linear("router", encoded.hidden))
    return corrected_answer(net, encoded, family).parameters


class Encoded(NamedTuple):
    """What `staged` has made of a batch, before it picks a family."""

    features: Array
    hidden: Array
    log_scale: Array  # (batch, 1): ln of the geometric mean of |Z|
    sweeps: Points  # the points at which an answer's error is taken
    basis: Array  # the cosines at those points


class Answer(NamedTuple):
    """`drafts` are the earlier answers with their errors, from which training also learns."""

    parameters: Array
    drafts: list[tuple[Array, Array]]


def encode(net: Backend, real: Array, imag: Array, sweeps: Points | None) -> Encoded:
    grid = Points.on_grid(net.array("grid_hz"), real, imag)
    grid_basis = cosine_basis(net, grid)
    shape, log_scale = shape_and_scale(net, grid, grid_basis)
    features = ((shape - net.array("mean")) @ net.array("whitening")).clip(-CLIP, CLIP)
    log_scale = net.bounded(log_scale, *net.array("log_scale_range"))
    if sweeps is None:
        # The density below is then zero, and `linear` takes the missing columns for zeros.
        sweeps, basis, inputs = grid, grid_basis, features
    else:
        basis = cosine_basis(net, sweeps)
        # How the points are spread, against the grid: the best fit depends on that too.
        # The factor brings it to about the size of the features.
        density = 10 * (basis.sum(axis=-2) - grid_basis.sum(axis=-2))
        density = net.xp.broadcast_to(density, (len(features), COSINES))
        inputs = net.xp.concatenate([features, density], axis=-1)
    hidden = net.silu(_body(net, inputs, len(net.hidden), net.silu))
    return Encoded(features, hidden, log_scale, sweeps, basis)


def cosine_basis(net: Backend, sweeps: Points) -> Array:
    """([batch,] F, COSINES) cosines over ln f, each times its point's share of a mean."""
    low, high = net.xp.log(net.array("band_hz"))
    place = (net.xp.log(sweeps.frequency_hz) - low) / (high - low).clip(1e-6, None)
    angle = math.pi * (place + MARGIN) / (1 + 2 * MARGIN)
    return net.xp.cos(angle[..., None] * net.array("harmonics")) * sweeps.share[..., None]


def shape_and_scale(net: Backend, grid: Points, basis: Array) -> tuple[Array, Array]:
    """The cosine coefficients of ln |Z / scale| and of the phase, and ln scale."""
    log_modulus, phase = polar(net.xp, grid.real, grid.imag)
    log_scale = log_modulus.mean(axis=-1, keepdims=True)
    curves = net.xp.concatenate([log_modulus - log_scale, phase], axis=-1)
    return net.project(curves, basis), log_scale


def first_outputs(net: Backend, encoded: Encoded, family: Array) -> Array:
    """(batch, P) standardised coordinates, before any correction."""
    head = net.of_family(net.linear("head", encoded.hidden), family)
    return head + net.linear("shortcut", encoded.features)


def corrected_answer(net: Backend, encoded: Encoded, family: Array) -> Answer:
    xp, drafts = net.xp, []
    centre, spread = family @ net.array("centre"), family @ net.array("spread")
    gate = net.linear("gate", xp.concatenate([encoded.hidden, family], axis=-1))
    y = first_outputs(net, encoded, family)
    for _ in range(net.corrections):
        draft = rescaled_parameters(net, centre + spread * y, encoded.log_scale)
        errors = net.errors(draft, encoded.sweeps)
        drafts.append((draft, errors))
        error = net.project(errors, encoded.basis) / net.array("error_size")
        # A soft limit, so that the error's RMS stays below CLIP.
        error = error / xp.sqrt(1 + (error * error).mean(axis=-1, keepdims=True) / CLIP**2)
        gains = gate + net.linear("answer_gate", y.clip(-CLIP, CLIP))
        steps = net.linear("correction", gains * net.linear("error", error))
        # Small at the start of training, and never more than one `spread`.
        y = y + xp.tanh(0.1 * net.of_family(steps, family))
    return Answer(rescaled_parameters(net, centre + spread * y, encoded.log_scale), drafts)


def rescaled_parameters(net: Backend, x: Array, log_scale: Array) -> Array:
    """Parameters for the spectrum itself, from coordinates `x` for the spectrum over its scale.

    `bounds` keep those near the training data's, and `own_bounds` are the user's limits.
    """
    x = net.bounded(x, *net.array("bounds"))
    x = net.bounded(x + log_scale * scale_powers(net, x), *net.array("own_bounds"))
    return from_coordinates(net, x)


def scale_powers(net: Backend, x: Array) -> Array:
    """Multiplying Z by a scale multiplies each parameter by this power of it."""
    if not any(is_base(net.circuit)):
        return net.array("ohm_power")
    alpha = x[..., net.array("next_parameter")].clip(EXPONENT_RANGE[0], None)
    return net.xp.where(net.array("is_base"), 1 / alpha, net.array("ohm_power"))


FORWARD: dict[str, Callable[..., Array]] = {"paper": paper, "whitened": whitened, "staged": staged}
