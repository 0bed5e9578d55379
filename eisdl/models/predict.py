"""From files to a table of a model's answers. A large spectra table is streamed."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError, require_type
from eisdl.fitting.curves import curve_parts
from eisdl.fitting.model import FitModel
from eisdl.fitting.tally import Tally
from eisdl.readers import read
from eisdl.readers.options import check_options
from eisdl.readers.parts import NotInParts, read_parts
from eisdl.runtime.background import prefetched
from eisdl.saving.model import Model, require_history
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike
from eisdl.writing.run_files import check_page_path, refuse_run_file
from eisdl.writing.tables import (
    ColumnsDiffer,
    check_row_count,
    check_second_table,
    check_table_path,
    table_writer,
)

log = logging.getLogger(__name__)

# A smaller file is read whole.
STREAMED_BYTES = 16 * 2**20


def predict_files(
    model: Model,
    paths: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    refine: bool = True,
    curves: PathLike | None = None,
    report: PathLike | None = None,
    first: Spectra | None = None,
    **reading: Any,
) -> dict[str, int]:
    """Write `model.predict` of `read(paths, **reading)`, and count `spectra` and any `anomalies`.

    For an ECM model or a saved fit, `curves` names a second table, of the `fitted_curves`, and
    `report` a page as from `plot_fits`. `first` are the first
    check-ups for a model with `task.history`, if they are not among the spectra.
    One large spectra table is read, answered and written in overlapping parts.
    """
    require_type("model", model, Model)
    require_type("output", output, os.PathLike)
    require_type("report", report, os.PathLike, optional=True)
    require_history(model, first)
    check_table_path(output)
    refuse_run_file(output)
    if curves is not None:
        refuse_run_file(curves)
        check_second_table(curves, output)
    check_page_path(report)
    if curves is not None or report is not None:
        _circuit(model)
    given = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    path = Path(given[0]).expanduser() if len(given) == 1 else Path()
    large = path.is_file() and path.stat().st_size >= STREAMED_BYTES
    needs_all = any(reading.get(name) is not None for name in ("pattern", "labels"))
    needs_all |= getattr(model, "history", None) is not None or report is not None
    needs_all |= isinstance(model, FitModel) and bool(model.shared)
    sheets = any(Path(out).suffix.lower() == ".xlsx" for out in (output, curves or ""))
    found = None
    if large and not needs_all and not sheets:
        with suppress(NotInParts, ColumnsDiffer), _notes_once():
            found = _stream(model, path, output, curves, refine, reading)
        if found is None:
            log.warning("%s is read whole, as its ids recur or its labels change type.", path)
    if found is None:
        spectra = read(paths, **reading)
        check_row_count(output, len(spectra))
        check_row_count(curves or "", int(spectra.n_points.sum()))
        more: dict[str, Any] = {} if first is None else {"first": first}
        table = model.predict(spectra, refine=refine, **more)
        found = _write([(spectra, table)], model, output, curves)
        if report is not None:
            from eisdl.reports.fits import plot_fits

            plot_fits(_fitted_points(model, spectra), table, report, _circuit(model))
    counts, tally = found
    for line in tally.lines():
        log.warning("%s", line)
    return counts


def _fitted_points(model: Model, spectra: Spectra) -> Spectra:
    window_hz = model.window_hz if isinstance(model, FitModel) else None
    return spectra if window_hz is None else spectra.window(*window_hz)


def _circuit(model: Model) -> Circuit | None:
    """None if each row of the table names its own."""
    if isinstance(model, FitModel):
        return model.circuit
    from eisdl.models.ecm.model import EcmModel

    if not isinstance(model, EcmModel):
        raise EisdlError(
            f"A model of kind {model.kind} fits no circuit, so it has no curves. Leave out "
            "--curves and --report, or use an ECM model or `eisdl fit`."
        )
    return model.circuit


def _stream(
    model: Model,
    path: Path,
    output: PathLike,
    curves: PathLike | None,
    refine: bool,
    reading: dict[str, Any],
) -> tuple[dict[str, int], Tally]:
    options = check_options(
        *map(reading.get, ("columns", "unit", "sign", "encoding", "frequencies"))
    )

    def answers() -> Iterator[tuple[Spectra, pd.DataFrame]]:
        for part in parts:
            try:
                table = model.predict(part, refine=refine)
            except EisdlError as error:
                # A model refuses a batch of which it can answer none, and this is only a part.
                raise NotInParts from error
            bar.update(len(table))
            yield part, table

    with (
        tqdm(desc="Predicting", unit=" spectra", delay=1, mininterval=0.5) as bar,
        closing(read_parts(path, options)) as parts,
        closing(prefetched(answers())) as answered,
    ):
        return _write(answered, model, output, curves)


def _write(
    answered: Iterable[tuple[Spectra, pd.DataFrame]],
    model: Model,
    output: PathLike,
    curves: PathLike | None,
) -> tuple[dict[str, int], Tally]:
    """Write the parts as they come. After a fault in any of them, neither file is written."""
    counts: Counter[str] = Counter()
    tally = Tally()
    with ExitStack() as stack:
        add_rows = stack.enter_context(table_writer(output))
        add_points = None if curves is None else stack.enter_context(table_writer(curves))
        for spectra, table in answered:
            add_rows(table)
            if add_points is not None:
                for points in curve_parts(_fitted_points(model, spectra), table, _circuit(model)):
                    add_points(points)
            tally.add(table)
            counts["spectra"] += len(table)
            if "anomaly" in table:
                counts["anomalies"] += int(table["anomaly"].sum())
    return dict(counts), tally


@contextmanager
def _notes_once() -> Iterator[None]:
    """Hold back the notes, and on success give the first of each kind."""
    kinds: dict[tuple[str, int], list[logging.LogRecord]] = {}

    class Hold(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            kinds.setdefault((record.pathname, record.lineno), []).append(record)

    logger = logging.getLogger("eisdl")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [Hold()], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
    for first, *others in kinds.values():
        if first.name.startswith("eisdl.readers"):
            for record in (first, *others):
                logger.handle(record)
        else:
            more = f" and {len(others):,} more like it" if others else ""
            log.log(first.levelno, "In one part of the table%s: %s", more, first.getMessage())
