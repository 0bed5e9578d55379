"""`eisdl.compare`: from the folders of runs and sweeps to a table, a page and Markdown."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from eisdl.comparison.runs import read_runs
from eisdl.comparison.summary import as_markdown
from eisdl.comparison.tasks import tasks_of
from eisdl.errors import EisdlError, require_type
from eisdl.writing.atomic import PathLike, write_text
from eisdl.writing.run_files import refuse_run_file

log = logging.getLogger(__name__)


def compare(
    folders: PathLike | Iterable[PathLike],
    *,
    report: PathLike | None = None,
    markdown: PathLike | None = None,
) -> pd.DataFrame:
    """Compare the finished runs in or below `folders`: a row for each data, target and model.

    `mae` is the mean absolute error on the test spectra, averaged over seeds, and `behind` is its
    excess over the task's best model. `…_low` and `…_high` bound their 95% intervals, which
    resample the test cells. For a text label, `mae` is the balanced error in percent, as `measure`
    says. `report` names an HTML page to write, and `markdown` a file of tables.
    """
    if isinstance(folders, str) or not isinstance(folders, Iterable):
        folders = [folders]
    paths = list(folders)
    if not paths:
        raise EisdlError("There is nothing to compare. Name the folders of runs or sweeps.")
    for path in paths:
        require_type("A folder", path, os.PathLike)
    _check_output("report", report, (".html", ".htm"))
    _check_output("markdown", markdown, (".md", ".markdown"))

    runs, left_out = read_runs(Path(path).expanduser() for path in paths)
    for note in left_out:
        log.warning("%s", note)
    tasks = tasks_of(runs)
    for task in tasks:
        for note in task.notes:
            log.warning("%s: %s", task.title, note)
    if report is not None:
        # Matplotlib takes longer to import than the comparison takes.
        from eisdl.comparison.report import comparison_page

        comparison_page(tasks, left_out).write(report)
    if markdown is not None:
        write_text(markdown, as_markdown(tasks, left_out))
    return pd.concat([task.scores for task in tasks], ignore_index=True)


def _check_output(name: str, path: PathLike | None, suffixes: tuple[str, ...]) -> None:
    require_type(name, path, os.PathLike, optional=True)
    if path is None:
        return
    if Path(path).suffix.lower() not in suffixes or Path(path).is_dir():
        raise EisdlError(f"{path}: the {name} must be a file whose name ends in {suffixes[0]}.")
    refuse_run_file(path)
