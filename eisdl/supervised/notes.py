"""Giving each note of a prediction once."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def each_note_once() -> Iterator[None]:
    """The parts of an ensemble or of several labels would each say the same of the spectra."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.getMessage() in said
        said.add(record.getMessage())
        return not known

    with ExitStack() as stack:
        for name in ("model", "inputs"):
            logger = logging.getLogger(f"eisdl.supervised.{name}")
            logger.addFilter(is_new)
            stack.callback(logger.removeFilter, is_new)
        yield
