"""The `eisdl` command. A subcommand is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import atexit
import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr

from eisdl.errors import EisdlError
from eisdl.runtime.terminal import Forgiving, any_letters

# Only the chosen subcommand is imported, and it imports the library inside `run`,
# which keeps every --help fast.
COMMANDS = {
    "fit": "fit a circuit to spectra, with no initial guess",
    "train": "train a model; takes Hydra overrides such as model=discriminant",
    "compare": "say whether one trained model really beats another",
    "predict": "run a saved model on spectra",
    "evaluate": "score a saved model on other labelled spectra",
    "calibrate": "adapt a saved model of a label to a new cell",
    "export": "write a saved model as ONNX, or as plain C",
    "convert": "turn instrument files into one spectra table",
    "check": "test spectra against the Kramers-Kronig relations",
    "drt": "find the distribution of relaxation times, and its peaks",
    "explore": "write a report on how spectra vary with SOC and cell",
    "data": "list and download the public datasets",
}


@any_letters()
def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    _show_notes()
    # Imports make many objects and no garbage. Walking them, at the start and again on exit,
    # is a large part of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        if arguments[:1] == ["train"]:
            # Hydra has its own grammar and flags.
            from eisdl.cli.train import run_overrides

            run_overrides(arguments[1:])
        else:
            args = _parser(arguments[0] if arguments else "").parse_args(arguments or ["--help"])
            with redirect_stderr(Forgiving(sys.stderr)):
                args.run(args)
    except EisdlError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="eisdl",
        allow_abbrev=False,
        description="Circuit parameters, charge and health from battery impedance spectra.",
    )
    # Looking it up is slow, so that is done only when it is asked for.
    release = _release() if chosen == "--version" else ""
    parser.add_argument("--version", action="version", version=f"eisdl {release}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # Abbreviated flags would break whenever a later release adds a flag.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"eisdl.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _release() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("eisdl")
    except PackageNotFoundError:
        return "(not installed, so of no known version)"


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "note: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _show_notes() -> None:
    logger = logging.getLogger("eisdl")
    if not any(isinstance(handler, _Notes) for handler in logger.handlers):
        logger.addHandler(_Notes())
        logger.setLevel(logging.INFO)
