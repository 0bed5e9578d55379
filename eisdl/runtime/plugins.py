"""Importing the user's own code, with its networks, model kinds, file formats or elements."""

import importlib
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from eisdl.errors import EisdlError

# The modules that the user has named so far.
PLUGINS: list[ModuleType] = []


def load_plugins(plugins: Iterable[str]) -> None:
    """Import each .py file or module name, once."""
    for plugin in map(str, plugins):
        path = Path(plugin).expanduser().resolve() if plugin.endswith(".py") else None
        if path and not path.is_file():
            raise EisdlError(f"The plugin {plugin} does not exist.")
        if path and str(path.parent) not in sys.path:
            # Last, so that its neighbours cannot hide an installed package.
            sys.path.append(str(path.parent))
        try:
            module = importlib.import_module(path.stem if path else plugin)
        except EisdlError:
            raise
        except Exception as error:
            raise EisdlError(
                f"The plugin {plugin} cannot be imported: {type(error).__name__}: {error}"
            ) from error
        if path and Path(module.__file__ or "").resolve() != path:
            raise EisdlError(f"The plugin {plugin} has the name of another module. Rename it.")
        if module not in PLUGINS:
            PLUGINS.append(module)
