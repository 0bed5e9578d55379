"""The parts of `discriminant`: the discriminant itself, a small network, and their blend."""

import torch
from torch import Tensor, nn

from eisdl.circuits.relaxation import PROBES, RelaxationCircuit
from eisdl.supervised.head import quantiles

WIDTH = 2 * PROBES
# Each of the discriminant's experts reads one view (0: admittance, 1: slope) at this many of the
# lowest probes. Fast processes tell more of the cell than of its state, so some leave them out.
EXPERTS = ((0, 8), (0, 12), (0, 16), (1, 16))
DEGREES_OF_FREEDOM = 10.0
CANDIDATE_TEMPERATURES = 41


class Discriminant(nn.Module):
    """Regularised discriminant analysis over K levels of the label.

    Each level has a template, its expected features: a polynomial in temperature with `terms`
    coefficients. Cells scatter about it as Student's t. Temperatures are scaled so that the
    training range is −1 to 1.
    """

    templates: Tensor
    whiteners: Tensor
    log_determinants: Tensor
    candidates: Tensor

    def __init__(self, levels: int, terms: int) -> None:
        super().__init__()
        self.register_buffer("templates", torch.zeros(2, terms, levels, WIDTH))
        self.register_buffer("whiteners", torch.zeros(len(EXPERTS), levels, WIDTH, WIDTH))
        self.register_buffer("log_determinants", torch.zeros(len(EXPERTS), levels))
        self.register_buffer("candidates", torch.zeros(CANDIDATE_TEMPERATURES if terms > 1 else 1))
        self.double()

    def expected(self, temperature: Tensor) -> Tensor:
        """(N,) temperatures to (2 views, K, N, WIDTH) features."""
        powers = [torch.ones_like(temperature)]
        for _ in range(1, self.templates.shape[1]):
            powers.append(powers[-1] * temperature)
        return torch.stack(powers, dim=1) @ self.templates.transpose(1, 2)

    def forward(self, features: Tensor, temperature: Tensor, known: Tensor) -> Tensor:
        """(N, experts, K) log-likelihoods, summed over the candidates where `known` is 0."""
        candidates = self.expected(self.candidates)
        expected = self.expected(temperature) if len(self.candidates) > 1 else candidates
        # An exported graph cannot branch on its input, so it always does the slow sum.
        summing = len(self.candidates) > 1 and (torch.compiler.is_compiling() or not known.all())
        answers = []
        for index, (view, probes) in enumerate(EXPERTS):
            whitener = self.whiteners[index]
            power = (DEGREES_OF_FREEDOM + 2 * probes) / 2
            gap = (features[:, view] - expected[view]) @ whitener
            answer = -power * (DEGREES_OF_FREEDOM + (gap * gap).sum(dim=2)).log()
            if summing:
                # |gap − step|² in three terms, which avoids a (K, N, candidates, WIDTH) tensor.
                here = (features[:, view] - candidates[view, :, :1]) @ whitener
                steps = ((candidates[view] - candidates[view, :, :1]) @ whitener).transpose(1, 2)
                squares = (
                    (here * here).sum(2, True) - 2 * here @ steps + (steps * steps).sum(1, True)
                )
                each = -power * (DEGREES_OF_FREEDOM + squares.abs()).log()
                best = each.amax(dim=2)
                summed = best + (each - best[:, :, None]).exp().sum(dim=2).log()
                answer = known * answer + (1 - known) * summed
            answers.append(answer.T - self.log_determinants[index])
        return torch.stack(answers, dim=1)


class Perceptrons(nn.Module):
    """Several independent networks of two hidden layers, evaluated at once."""

    centre: Tensor
    whitener: Tensor

    def __init__(self, members: int, hidden: int, levels: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(members, 1, 2 * WIDTH))
        self.register_buffer("whitener", torch.zeros(members, 2 * WIDTH, 2 * WIDTH))
        shapes = [(2 * WIDTH + 2, hidden), (hidden, hidden), (hidden, levels)]
        self.weights = nn.ParameterList(torch.zeros(members, *shape) for shape in shapes)
        self.biases = nn.ParameterList(torch.zeros(members, 1, shape[1]) for shape in shapes)

    def whiten(self, features: Tensor) -> Tensor:
        """(N, 2, WIDTH) to (members, N, 2 × WIDTH)."""
        return (features.flatten(1) - self.centre) @ self.whitener

    def forward(self, whitened: Tensor, temperature: Tensor, known: Tensor) -> Tensor:
        """(members, N, K) logits."""
        extra = torch.stack([2 * temperature * known, known], dim=1)
        # A soft limit, so that a far outlier cannot make the network certain.
        x = torch.cat([4 * (whitened / 4).tanh(), extra.expand(len(self.centre), -1, -1)], dim=2)
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = (x * x.sigmoid() if index else x) @ weight + bias
        return x


class DiscriminantNetwork(nn.Module):
    """Spectra and temperatures to a distribution over K levels, its median and a 90% interval.

    `blend` weights the experts and the network. `conformal_quantile` is how far the interval
    extends from the median, in probability. Each has a row for unknown temperature, then one for
    known.
    """

    levels: Tensor
    range_c: Tensor
    blend: Tensor
    conformal_quantile: Tensor

    def __init__(self, grid_hz: Tensor, levels: Tensor, terms: int, hidden: int) -> None:
        super().__init__()
        self.circuit = RelaxationCircuit(grid_hz)
        self.discriminant = Discriminant(len(levels), terms)
        self.perceptron = Perceptrons(1, hidden, len(levels))
        self.register_buffer("levels", levels)
        self.register_buffer("range_c", torch.tensor([-1.0, 1.0]))
        self.register_buffer("blend", torch.zeros(2, len(EXPERTS) + 1))
        self.register_buffer("conformal_quantile", torch.zeros(2))
        self.double().requires_grad_(False)

    @property
    def reads_temperature(self) -> bool:
        return len(self.discriminant.candidates) > 1

    def scaled(self, temperature_c: Tensor) -> tuple[Tensor, Tensor]:
        """The temperature from −1 to 1 over its range, held near that, and 1 where it is known."""
        known = ~temperature_c.isnan()
        filled = torch.where(known, temperature_c, torch.zeros_like(temperature_c)).double()
        scaled = 2 * (filled - self.range_c[0]) / (self.range_c[1] - self.range_c[0]) - 1
        return scaled.clamp(-1.25, 1.25), known.double() * float(self.reads_temperature)

    def forward(self, real: Tensor, imag: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """(N, K) probabilities, and (N, 3): the interval's low end, the median, the high end.

        Any temperature is the first of `inputs` (N, L).
        """
        features = self.circuit(self.circuit.amplitudes(real.double(), imag.double()))
        temperature_c = inputs[:, 0] if self.reads_temperature else torch.zeros_like(real[:, 0])
        temperature, known = self.scaled(temperature_c)
        logits = self.perceptron(self.perceptron.whiten(features), temperature, known)
        expert_logits = torch.cat(
            [self.discriminant(features, temperature, known), logits.transpose(0, 1)], 1
        )
        return self.combine(expert_logits, known)

    def combine(
        self, expert_logits: Tensor, known: Tensor, quantile: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `forward`, from (N, experts + 1, K) logits. `quantile` (N,) replaces its own."""
        mode = torch.stack([1 - known, known], dim=1)
        probabilities = (expert_logits * (mode @ self.blend)[:, :, None]).sum(dim=1).softmax(dim=1)
        half = (mode * self.conformal_quantile).sum(dim=1) if quantile is None else quantile
        shares = 0.5 + torch.stack([-half, torch.zeros_like(half), half], dim=1)
        return probabilities, quantiles(probabilities, self.levels, shares)
