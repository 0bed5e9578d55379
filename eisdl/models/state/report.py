"""What `state` adds to the report."""

import math

import numpy as np
import pandas as pd
import torch

from eisdl.models.physics.model import SocPhysics
from eisdl.models.physics.relaxation import RelaxationCircuit
from eisdl.models.state.blended import Blended
from eisdl.models.state.inputs import input_values
from eisdl.models.state.members import FORESTS, KERNELS
from eisdl.models.state.model import State
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Complexes, Floats, Spectra

MOST_SPECTRA = 200
_KINDS = {"laplace": "Laplace kernel", "matern": "Matérn kernel", "linear": "Ridge regression"}
_VIEWS = {
    "all": "the curve and its slopes",
    "slope": "the slopes",
    "raw": "Z′ and Z″",
    "steps": "the steps of Z′, and Z″",
    "polar": "log |Z| and the phase",
}


def add_members(page: Page, model: State) -> None:
    names = [f"Extra trees on {_VIEWS[view]}" for view in FORESTS]
    names += [f"{_KINDS[kind]} on {_VIEWS[view]}" for kind, view in KERNELS]
    names += [f"Networks on {_VIEWS['all']}", "soc_physics"]
    blend = model.network.blend
    table = {"Member": names, "Validation MAE": model.errors.members}
    page.heading("The blend")
    page.text("The estimate is the weighted mean of the middle half of the members' answers.")
    page.table(pd.DataFrame(table | {"Weight": blend.weights.numpy().round(3)}))
    if blend.trust < 1:
        page.text(
            "The members did poorly on held-out training cells, so their estimate is drawn "
            f"{1 - float(blend.trust):.0%} of the way to the mean."
        )
    atlas, distance = blend.pooling.tolist()
    if model.scope.target.discrete and not distance:
        page.text("The others added too little on held-out cells, so soc_physics answers alone.")
    elif model.scope.target.discrete:
        page.text(
            "The label has set levels, so soc_physics joins through its probabilities instead. "
            f"A level's log-probability is {atlas:.2g} times that of soc_physics, less "
            f"{distance:.2g} times its distance from the others' estimate."
        )


def add_frequencies(page: Page, model: Blended | SocPhysics, spectra: Spectra) -> None:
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


def frequency_importance(model: Blended | SocPhysics, spectra: Spectra) -> dict[str, float]:
    """Permutation importance by decade. Swapping relaxations, not points, keeps a curve valid."""
    scope = model.scope
    spectra = spectra[np.random.default_rng(0).permutation(len(spectra))[:MOST_SPECTRA]]
    z_ohm = scope.z_ohm(spectra)

    def answer(z_ohm: Complexes) -> Floats:
        if isinstance(model, Blended) and not scope.target.names:
            return model.answer(z_ohm, input_values(model.inputs, spectra)).value
        changed = Spectra.from_arrays(scope.grid_hz, z_ohm, spectra.labels)
        return scope.target.ranking(model.estimate(changed))[:, 0]

    circuit = RelaxationCircuit(torch.tensor(scope.grid_hz))
    modulus_ohm = torch.tensor(np.abs(scope.typical_ohm()))
    circuit.adapt(modulus_ohm)
    amplitudes = circuit.amplitudes(torch.tensor(z_ohm.real), torch.tensor(z_ohm.imag))
    swaps = (amplitudes.roll(1, dims=0) - amplitudes) * modulus_ohm.median()
    low, high = np.log10(scope.grid_hz[[0, -1]]).round().astype(int)
    corners = -(2 * math.pi * circuit.tau_s).log10().clamp(-high, -low)
    parts = {
        f"{10.0**decade:g}": torch.cat([torch.zeros(2), (1 - (corners - decade).abs()).clamp(0)])
        for decade in range(low, high + 1)
    }
    parts["R"], parts["L"] = torch.eye(swaps.shape[1])[:2]
    before, changes = answer(z_ohm), {}
    for name, share in parts.items():
        real, imag = circuit.impedance(swaps * share, circuit.tau_s, circuit.grid_hz)
        change = np.abs(answer(z_ohm + real.numpy() + 1j * imag.numpy()) - before)
        changes[name] = float(np.mean(change > 0 if scope.target.names else change))
    return changes
