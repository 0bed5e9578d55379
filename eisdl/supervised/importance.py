"""Which frequencies a model's answer rests on, for its report."""

import math

import numpy as np
import torch

from eisdl.circuits.relaxation import RelaxationCircuit
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.torch_model import TorchModel

MOST_SPECTRA = 200


def add_frequencies(page: Page, model: TorchModel, spectra: Spectra) -> None:
    spectra = model.scope.blind(spectra[model.scope.answers(spectra)])
    if len(spectra) < 2:
        return
    changes = frequency_importance(model, spectra)
    figure = new_figure(7.5, 3.5)
    ax = figure.subplots()
    ax.bar(list(changes), list(changes.values()))
    target = model.scope.target
    effect = "Share of classes changed" if target.names else f"Mean change in {plain(target.name)}"
    ax.set(xlabel="Processes near this frequency (Hz)", ylabel=effect)
    page.heading("Which frequencies matter")
    caption = (
        "How far the answer for a test spectrum moves when its relaxations near one frequency, its "
        "series resistance (R) or its inductance (L) are swapped for another test spectrum's."
    )
    page.figure("frequency_importance", figure, caption)


def frequency_importance(model: TorchModel, spectra: Spectra) -> dict[str, float]:
    """Permutation importance by decade. Swapping relaxations, not points, keeps a curve valid."""
    scope = model.scope
    spectra = spectra[np.random.default_rng(0).permutation(len(spectra))[:MOST_SPECTRA]]
    z_ohm = scope.z_ohm(spectra)

    def answer(z_ohm: Complexes) -> Floats:
        estimate = model.answer(z_ohm, model.input_values(spectra))
        return scope.target.ranking(estimate)[:, 0] if scope.target.names else estimate.value

    circuit = RelaxationCircuit(torch.tensor(scope.grid_hz))
    modulus_ohm = torch.tensor(np.abs(scope.typical_ohm()))
    circuit.adapt(modulus_ohm)
    amplitudes = circuit.amplitudes(torch.tensor(z_ohm.real), torch.tensor(z_ohm.imag))
    # What turns each spectrum's amplitudes into the next one's: R, L, and then the relaxations.
    swaps = (amplitudes.roll(1, dims=0) - amplitudes) * modulus_ohm.median()
    low, high = np.log10(scope.grid_hz[[0, -1]]).round().astype(int)
    log_corner_hz = (-(2 * math.pi * circuit.tau_s).log10()).clamp(low, high)
    parts = {}
    for decade in range(low, high + 1):
        # A relaxation is shared between the two decades nearest to its corner frequency.
        nearness = (1 - (log_corner_hz - decade).abs()).clamp(min=0)
        parts[f"{10.0**decade:g}"] = torch.cat([torch.zeros(2), nearness])
    parts["R"], parts["L"] = torch.eye(swaps.shape[1])[:2]
    before, changes = answer(z_ohm), {}
    for name, share in parts.items():
        real, imag = circuit.impedance(swaps * share, circuit.tau_s, circuit.grid_hz)
        change = np.abs(answer(z_ohm + real.numpy() + 1j * imag.numpy()) - before)
        changes[name] = float(np.mean(change > 0 if scope.target.names else change))
    return changes
