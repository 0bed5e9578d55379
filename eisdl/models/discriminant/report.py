"""What `discriminant` adds to the report."""

import pandas as pd

from eisdl.models.discriminant.model import DiscriminantModel
from eisdl.models.discriminant.network import EXPERTS
from eisdl.reports.page import Page


def add_blend(page: Page, model: DiscriminantModel) -> None:
    network = model.network
    probe_hz = network.circuit.probe_hz.tolist()
    names = [
        f"Discriminant: {('admittance', 'slope')[view]} up to {probe_hz[probes - 1]:.3g} Hz"
        for view, probes in EXPERTS
    ]
    weights = network.blend[int(network.reads_temperature)].numpy()
    page.heading("The blend")
    page.text("Each part's log-probabilities are multiplied by its weight, and summed.")
    page.table(pd.DataFrame({"part": [*names, "Network"], "weight": weights}))
