"""What `state` adds to the report."""

import pandas as pd

from eisdl.models.state.model import State
from eisdl.reports.page import Page

_MEMBERS = (
    "Extra trees on the steps of Z′, and Z″",
    "Extra trees on Z′ and Z″",
    "Kernel regression on the slopes",
    "The discriminant model",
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
        page.text(
            "The others added too little on held-out cells, so the discriminant answers alone."
        )
    elif model.scope.target.discrete:
        page.text(
            "The label has set levels, so the discriminant joins through its probabilities. "
            f"A level's log-probability is {classifier:.2g} times the discriminant's, less "
            f"{distance:.2g} times its distance from the others' estimate."
        )
