"""Signals during a fit mean what they mean outside it, whatever Lightning would make of them."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException


class KeepSigterm(Callback):
    """Gives SIGTERM back to the process's own handler. With none, it stops a fit as Ctrl-C does.

    Lightning stops at any SIGTERM, but submitit must outlive Slurm's to requeue its job.
    """

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM) or signal.default_int_handler

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Lightning turns an interrupt into an exit. Undo that, and let any other exit through."""
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop, SIGTERMException) or isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
