"""The arguments of every command that takes a saved model or the user's own code."""

import argparse
from typing import TYPE_CHECKING

from eisdl.cli.inputs import read_inputs
from eisdl.runtime.plugins import load_plugins

if TYPE_CHECKING:
    from eisdl.saving.model import Model
    from eisdl.spectra import Spectra


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="RUN_DIR", help="a run folder, or its model/ folder")
    add_plugin_argument(parser)


def add_plugin_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plugin",
        action="append",
        default=[],
        metavar="FILE.py",
        help="first import your own file or module, with a network, element, format or model",
    )


def add_first_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--first",
        action="append",
        metavar="PATH",
        help="for a model with task.history, the cells' first check-ups, if PATH... lacks them",
    )


def read_first(args: argparse.Namespace) -> "Spectra | None":
    """With the same options as the other spectra."""
    return (
        read_inputs(argparse.Namespace(**vars(args) | {"paths": args.first}))
        if args.first
        else None
    )


def read_model(args: argparse.Namespace) -> "Model":
    load_plugins(args.plugin)

    from eisdl.saving.store import load_model

    return load_model(args.model)
