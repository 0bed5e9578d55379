"""Overlapping the stages of a job, with a bounded amount of work between them."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")


class _Abandoned(BaseException):
    """Unwinds a producer whose consumer has gone, past its handlers of ordinary errors."""


def produced(produce: Callable[[Callable[[Item], None]], object]) -> Generator[Item, None, None]:
    """Run `produce(emit)` in a thread, at most one item ahead, and yield what it emits.

    Its exception is raised here. Closing the generator stops it at its next item.
    """
    items: queue.Queue[tuple[str, Any]] = queue.Queue(maxsize=1)
    abandoned = threading.Event()

    def emit(item: Item) -> None:
        if abandoned.is_set():
            raise _Abandoned
        items.put(("item", item))

    def run() -> None:
        try:
            produce(emit)
            items.put(("end", None))
        except BaseException as error:
            items.put(("end", error))

    threading.Thread(target=run, daemon=True).start()
    kind = "item"
    try:
        while True:
            kind, value = items.get()
            if kind == "end":
                break
            yield value
    finally:
        abandoned.set()
        while kind != "end":
            kind = items.get()[0]
    if value is not None:
        raise value


def prefetched(items: Iterable[Item]) -> Generator[Item, None, None]:
    """The same items, each made while the one before it is in use."""

    def produce(emit: Callable[[Item], None]) -> None:
        for item in items:
            emit(item)

    return produced(produce)
