"""The losses of a fit, epoch by epoch."""

import pandas as pd
from matplotlib.figure import Figure

from eisdl.reports.page import new_figure


def learning_curve(history: pd.DataFrame, **axes: str) -> Figure:
    """`history` is from `stage.fit`, and `axes` are further settings such as `yscale`."""
    figure = new_figure(6.5, 3.5)
    ax = figure.subplots()
    for column, name in (("train_loss", "training"), ("val_loss", "validation")):
        if column in history:
            ax.plot(range(1, len(history) + 1), history[column], ".-", label=name)
    ax.set(xlabel="Epoch", ylabel="Loss", **axes)
    ax.legend()
    return figure
