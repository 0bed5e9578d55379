"""The page of a comparison: for each task a forest plot, the scores and each cell's errors."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eisdl.comparison import summary
from eisdl.comparison.tasks import BEHIND, BEST, Task
from eisdl.reports.page import Page, new_figure, plain

_COLOURS = {BEST: "#1a7f4b", BEHIND: "#c2402a"}
_UNDECIDED = "#2f5f9e"
_MOST_DRAWN = 40


def comparison_page(tasks: Sequence[Task], notes: Sequence[str]) -> Page:
    page = Page("Comparison of models")
    page.text(summary.METHOD)
    if len(tasks) > 1:
        page.heading(summary.over_tasks_title(tasks))
        page.text(summary.OVER_TASKS)
        page.table(summary.over_tasks(tasks))
    for number, task in enumerate(tasks):
        page.heading(task.title)
        page.text(" ".join([summary.tested_on(task), *task.notes]))
        drawn = min(len(task.scores), _MOST_DRAWN)
        figure = new_figure(11, 1.3 + 0.36 * drawn)
        draw_forest(figure, task)
        caption = "Bars are 95% intervals, and grey ticks are cells. Green is the best model, red "
        caption += "is shown to be behind it, and blue is undecided."
        caption += f" These are the best {drawn} models." if drawn < len(task.scores) else ""
        page.figure(f"forest-{number}", figure, caption)
        page.table(summary.task_table(task))
        page.text(f"Each cell's MAE{' (simulated data)' if task.simulated else ''}:")
        cells = task.errors.T.reset_index(names="Cell", allow_duplicates=True)
        page.table(cells, max_rows=1000, in_box=len(cells) > 15)
    if notes:
        page.heading("Left out")
        for note in notes:
            page.text(note)
    return page


def draw_forest(figure: Figure, task: Task) -> None:
    """Each model's MAE on the left, and its excess over the best on the right."""
    left, right = figure.subplots(1, 2, sharey=True)
    errors = task.errors.to_numpy()[:_MOST_DRAWN]
    _draw_intervals(left, task, "mae", errors)
    _draw_intervals(right, task, "behind", errors - errors[0])
    names = [textwrap.fill(name, 44, max_lines=2) for name in task.errors.index[:_MOST_DRAWN]]
    measure = "MAE" if task.scores["measure"].iloc[0] == "mae" else "Balanced error (%)"
    left.set_yticks(range(len(names)), [plain(name) for name in names])
    left.set(xlabel=f"{measure} of {plain(task.target)}", ylim=(len(names) - 0.5, -0.5))
    # With few cells, one long interval would squeeze the rest together.
    left.set_xlim(0, min(left.get_xlim()[1], 2 * errors.max()) or 1)
    right.axvline(0, color="0.3", linewidth=0.8, zorder=0)
    right.set_xlabel("Behind the best")
    figure.suptitle(plain(task.title), fontsize="medium")


def _draw_intervals(axes: Axes, task: Task, column: str, by_cell: np.ndarray) -> None:
    for row, cells in enumerate(by_cell):
        score = task.scores.iloc[row]
        colour = _COLOURS.get(score["verdict"], _UNDECIDED)
        axes.plot(cells, np.full(len(cells), row + 0.25), "|", color="0.6", markersize=5)
        axes.plot([score[f"{column}_low"], score[f"{column}_high"]], [row, row], color=colour)
        axes.plot(score[column], row, "o", color=colour)
    axes.spines[["top", "right"]].set_visible(False)
