"""What `state` adds to the report."""

import math

import numpy as np
import pandas as pd
import torch

from eisdl.models.physics.model import SocPhysics
from eisdl.models.physics.relaxation import RelaxationCircuit
from eisdl.models.state.blended_model import BlendedModel
from eisdl.models.state.inputs import input_values
from eisdl.models.state.model import State
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Complexes, Floats, Spectra

MOST_SPECTRA = 200
_MEMBERS = (
    "Extra trees on the steps of Z′, and Z″",
    "Extra trees on Z′ and Z″",
    "Kernel regression on the slopes",
    "soc_physics",
)


def add_members(page: Page, model: State) -> None:
    blend = model.network.blend
    table = {"Member": _MEMBERS, "Validation MAE": model.errors.members}
    page.heading("The blend")
    page.text("The estimate is the weighted mean of the middle half of the members' answers.")
    page.table(pd.DataFrame(table | {"Weight": blend.weights.numpy().round(3)}))
    if blend.calibration_slope < 1:
        page.text(
            "The members did poorly on held-out training cells, so their estimate is drawn "
            f"{1 - float(blend.calibration_slope):.0%} of the way to the mean."
        )
    classifier, distance = blend.pooling.tolist()
    if model.scope.target.discrete and not distance:
        page.text("The others added too little on held-out cells, so soc_physics answers alone.")
    elif model.scope.target.discrete:
        page.text(
            "The label has set levels, so soc_physics joins through its probabilities instead. "
            f"A level's log-probability is {classifier:.2g} times that of soc_physics, less "
            f"{distance:.2g} times its distance from the others' estimate."
        )


def add_frequencies(page: Page, model: BlendedModel | SocPhysics, spectra: Spectra) -> None:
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


def frequency_importance(model: BlendedModel | SocPhysics, spectra: Spectra) -> dict[str, float]:
    """Permutation importance by decade. Swapping relaxations, not points, keeps a curve valid."""
    scope = model.scope
    spectra = spectra[np.random.default_rng(0).permutation(len(spectra))[:MOST_SPECTRA]]
    z_ohm = scope.z_ohm(spectra)

    def answer(z_ohm: Complexes) -> Floats:
        if isinstance(model, BlendedModel) and not scope.target.names:
            return model.answer(z_ohm, input_values(model.inputs, spectra)).value
        changed = Spectra.from_arrays(scope.grid_hz, z_ohm, spectra.labels)
        return scope.target.ranking(model.estimate(changed))[:, 0]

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
