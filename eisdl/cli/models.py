"""The arguments of every command that takes a saved model or the user's own code."""

import argparse
import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from eisdl.errors import EisdlError

if TYPE_CHECKING:
    from eisdl.inference.model import Model


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="RUN_DIR", help="a run folder, or its model/ folder")
    add_plugin_argument(parser)


def add_plugin_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plugin",
        action="append",
        default=[],
        metavar="FILE.py",
        help="first import your own file or module, which adds a model kind or circuit element",
    )


def import_plugins(args: argparse.Namespace) -> None:
    for plugin in args.plugin:
        _import(plugin)


def read_model(args: argparse.Namespace) -> "Model":
    import_plugins(args)

    from eisdl.inference.store import load_model

    return load_model(args.model)


def _import(plugin: str) -> None:
    name = plugin
    if plugin.endswith(".py"):
        if not Path(plugin).is_file():
            raise EisdlError(f"The plugin {plugin} does not exist.")
        sys.path.insert(0, str(Path(plugin).resolve().parent))
        name = Path(plugin).stem
    try:
        importlib.import_module(name)
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise EisdlError(f"The plugin {plugin} cannot be imported: {error}") from error
