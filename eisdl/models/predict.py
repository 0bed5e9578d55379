"""From files to a table of a model's answers. A large spectra table is streamed."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from eisdl.errors import EisdlError
from eisdl.files import PathLike
from eisdl.pipeline import prefetched
from eisdl.readers import read
from eisdl.readers.options import check_options
from eisdl.readers.parts import NotInParts, read_parts
from eisdl.saving.model import Model
from eisdl.tables import ColumnsDiffer, check_table_path, write_table, write_tables

log = logging.getLogger(__name__)

# A smaller file is read whole.
STREAMED_BYTES = 16 * 2**20


def predict_files(
    model: Model,
    paths: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    refine: bool = True,
    **reading: Any,
) -> dict[str, int]:
    """Write `model.predict` of `read(paths, **reading)`, and count `spectra` and any `anomalies`.

    One large spectra table is read, answered and written in overlapping parts.
    """
    check_table_path(output)
    given = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    path = Path(given[0]).expanduser() if len(given) == 1 else Path()
    large = path.is_file() and path.stat().st_size >= STREAMED_BYTES
    needs_all = any(reading.get(name) is not None for name in ("pattern", "labels"))
    if large and not needs_all and Path(output).suffix.lower() != ".xlsx":
        with suppress(NotInParts, ColumnsDiffer), _notes_once():
            return _stream(model, path, output, refine, reading)
        log.warning("%s is read whole, as its ids recur or its labels change type.", path)
    table = model.predict(read(paths, **reading), refine=refine)
    write_table(table, output)
    return _counts(table)


def _stream(
    model: Model, path: Path, output: PathLike, refine: bool, reading: dict[str, Any]
) -> dict[str, int]:
    options = check_options(
        *map(reading.get, ("columns", "unit", "sign", "encoding", "frequencies"))
    )
    counts: Counter[str] = Counter()

    def answers() -> Iterator[pd.DataFrame]:
        for part in parts:
            try:
                table = model.predict(part, refine=refine)
            except EisdlError as error:
                # A model refuses a batch of which it can answer none, and this is only a part.
                raise NotInParts from error
            counts.update(_counts(table))
            bar.update(len(table))
            yield table

    with (
        tqdm(desc="Predicting", unit=" spectra", delay=1, mininterval=0.5) as bar,
        closing(read_parts(path, options)) as parts,
        closing(prefetched(answers())) as tables,
    ):
        write_tables(tables, output)
    return dict(counts)


def _counts(table: pd.DataFrame) -> dict[str, int]:
    flagged = {"anomalies": int(table["anomaly"].sum())} if "anomaly" in table else {}
    return {"spectra": len(table), **flagged}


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
