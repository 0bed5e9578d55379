"""Reading one large spectra table a part at a time, so that memory does not grow with it."""

import logging
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from eisdl.readers.registry import read_file
from eisdl.readers.sanity import check_spectra
from eisdl.readers.source import Options, Source
from eisdl.runtime.background import produced
from eisdl.spectra import Spectra

log = logging.getLogger(__name__)


class NotInParts(Exception):
    """The parts do not add up to what reading the whole table gives."""


def read_parts(path: Path, options: Options) -> Generator[Spectra, None, None]:
    """Whole spectra, in order. Any file but a spectra table comes as one part.

    `NotInParts` may come after any of them: if a spectrum's rows are scattered over the table, or
    a column is a label of one type in one part and not in another.
    """

    def produce(emit: Callable[[Spectra], None]) -> None:
        source.on_part = lambda part: emit(check_spectra(source, part))
        emit(read_file(source))

    source, agreement = Source(path, path.name, options), _Agreement()
    with closing(produced(produce)) as parts:
        for part in parts:
            agreement.add(part.labels)
            # Another part may settle what this one left in doubt.
            if any(note.startswith("the label ") for note in source.notes):
                raise NotInParts
            yield part
    agreement.check_ids()
    for note in source.notes:
        log.warning("%s: %s", path, note)


class _Agreement:
    """What must agree between parts. It keeps eight bytes a spectrum."""

    def __init__(self) -> None:
        self.hashes: list[np.ndarray] = []
        self.kinds: dict[str, str] | None = None

    def add(self, labels: pd.DataFrame) -> None:
        ids = labels["spectrum"].tolist()
        self.hashes.append(np.fromiter(map(hash, ids), np.int64, len(ids)))
        # At each doubling, so that a scattered table is noticed early and at little cost.
        if len(self.hashes).bit_count() == 1:
            self.check_ids()
        kinds = {str(name): _kind(column) for name, column in labels.items()}
        known = self.kinds or kinds
        if list(kinds) != list(known):
            raise NotInParts
        if any(kind and known[name] and kind != known[name] for name, kind in kinds.items()):
            raise NotInParts
        self.kinds = {name: known[name] or kind for name, kind in kinds.items()}

    def check_ids(self) -> None:
        hashes = np.sort(np.concatenate(self.hashes))
        if (hashes[1:] == hashes[:-1]).any():
            raise NotInParts


def _kind(column: pd.Series) -> str:
    if column.isna().all():
        return ""
    return "number" if column.dtype.kind in "iuf" else "other"
