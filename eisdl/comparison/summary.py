"""The comparison as tables to read: one for each task, a summary over tasks, and Markdown."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from eisdl.comparison.tasks import BEHIND, Task

METHOD = (
    "MAE is over all test spectra, in the label's unit, with seeds averaged. Behind is a model's "
    "excess over the best. Brackets hold 95% intervals that resample the test cells; those of "
    "Behind pair the models by cell, and allow for the number of models. Covers is the share of "
    "spectra within the model's own 90% interval, and Width is that interval's mean. Seconds are "
    "the wall time of one seed's whole run."
)
OVER_TASKS = (
    "Each task counts once, whatever its size or unit. MAE ÷ best is the geometric mean over "
    "tasks. It and the mean rank are given for models that ran on every task."
)


def task_table(task: Task) -> pd.DataFrame:
    """A row a model, as text. A column with nothing to say is dropped."""
    scores = task.scores
    # Three significant digits of the best MAE, so that the column lines up.
    lowest = scores["mae"][scores["mae"] > 0].min()
    digits = 2 if np.isnan(lowest) else int(np.clip(2 - np.floor(np.log10(lowest)), 0, 12))

    def with_interval(name: str) -> list[str]:
        ends = zip(
            *(_text(scores[name + end], digits) for end in ("", "_low", "_high")), strict=True
        )
        return [f"{x} [{low}, {high}]" if low != high else x for x, low, high in ends]

    unnamed = [
        " ".join(word for word in row.options.split() if word not in row.model.split())
        for row in scores.itertuples()
    ]
    table = pd.DataFrame(
        {
            "Model": scores["model"],
            "MAE" if scores["measure"].iloc[0] == "mae" else "Balanced error, %": with_interval(
                "mae"
            ),
            "Behind": with_interval("behind"),
            "Verdict": scores["verdict"],
            "Top-1, %": _text(scores["top1_pct"], 1),
            "Covers, %": _text(scores["coverage_pct"], 1),
            "Width": _text(scores["interval_width"], digits),
            "Seeds": scores["seeds"].astype(str),
            "Seconds": _text(scores["seconds"], 1),
            "Options": unnamed,
        }
    )
    return table.loc[:, (table != "").any()]


def tested_on(task: Task) -> str:
    cells, spectra = task.scores.iloc[0][["cells", "spectra"]]
    return f"Tested on {spectra:,} spectra of {cells} cell{'' if cells == 1 else 's'}."


def over_tasks(tasks: Sequence[Task]) -> pd.DataFrame:
    """A row a model, as text, best first."""
    rows = pd.concat(
        task.scores.assign(
            # The best model's ratio is 1 even if its MAE is 0.
            ratio=(task.scores["mae"] / task.scores["mae"].min()).fillna(1),
            rank=task.scores["mae"].rank(),
            is_lowest=task.scores["behind"] == 0,
            is_behind=task.scores["verdict"] == BEHIND,
        )
        for task in tasks
    )
    models = rows.assign(log_ratio=np.log(rows["ratio"])).groupby("model")
    everywhere = models.size() == len(tasks)
    ratio = np.exp(models["log_ratio"].mean()).where(everywhere)
    table = pd.DataFrame(
        {
            "MAE ÷ best": _text(ratio, 2),
            "Mean rank": _text(models["rank"].mean().where(everywhere), 1),
            "Tasks": models.size().astype(str),
            "Lowest MAE in": models["is_lowest"].sum().astype(str),
            "Shown to be behind in": models["is_behind"].sum().astype(str),
        }
    )
    order = pd.DataFrame({"missing": -models.size(), "ratio": ratio})
    return table.loc[order.sort_values(["missing", "ratio"]).index].reset_index(names="Model")


def over_tasks_title(tasks: Sequence[Task]) -> str:
    simulated = sum(task.simulated for task in tasks)
    return f"Over {len(tasks)} tasks" + (f" ({simulated} on simulated data)" if simulated else "")


def as_markdown(tasks: Sequence[Task], notes: Sequence[str]) -> str:
    parts = [METHOD]
    if len(tasks) > 1:
        parts += [f"### {over_tasks_title(tasks)}", OVER_TASKS, _markdown_table(over_tasks(tasks))]
    for task in tasks:
        parts += [f"### {_escaped(task.title)}", _escaped(" ".join([tested_on(task), *task.notes]))]
        parts.append(_markdown_table(task_table(task)))
    if notes:
        parts += ["### Left out", "\n".join(f"- {_escaped(note)}" for note in notes)]
    return "\n\n".join(parts) + "\n"


def _text(numbers: pd.Series, digits: int) -> pd.Series:
    return numbers.map(lambda x: "" if np.isnan(x) else f"{x:.{digits}f}")


def _markdown_table(table: pd.DataFrame) -> str:
    own_words = {name: table[name].map(_escaped) for name in ("Model", "Options") if name in table}
    lines = [list(table), ["---"] * table.shape[1], *table.assign(**own_words).to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _escaped(text: str) -> str:
    """A user's text, with nothing that Markdown acts on. Within a word, an underscore is inert."""
    text = re.sub(r"[\\`*\[\]|~$#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)", r"\\\g<0>", text)
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return " ".join(text.split())
