"""The arguments of every command that takes a saved model or the user's own code."""

import argparse
from typing import TYPE_CHECKING

from eisdl.runtime.plugins import load_plugins

if TYPE_CHECKING:
    from eisdl.saving.model import Model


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


def read_model(args: argparse.Namespace) -> "Model":
    load_plugins(args.plugin)

    from eisdl.saving.store import load_model

    return load_model(args.model)
