"""A part of a recipe: a class or function and its options, as a config or saved model names it."""

import copy
import importlib
import inspect
import json
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

from eisdl.errors import EisdlError, in_a_line
from eisdl.options import check_arguments
from eisdl.runtime.plugins import PLUGINS

# What eisdl calls each kind of part with.
ARGUMENTS = {
    "input": ("real", "imag", "frequency_hz"),
    "augment": ("real", "imag", "frequency_hz"),
    "loss": ("outputs", "truth"),
    "metric": ("truth", "answers"),
}
# The modules that a saved model may have eisdl import.
_OWN_MODULES = {
    f"eisdl.networks.{name}" for name in ("mlp", "cnn1d", "lstm", "transformer", "timm", "inputs")
}


class _Given(NamedTuple):
    """A class or function, and what its name meant in its module when it was handed over."""

    kind: Any
    defined: Any


# By role and name, those that this process was handed as objects, which need not be importable.
_given: dict[tuple[str, str], _Given] = {}
# The roles and names of those that this process has trained with or is about to.
_chosen: set[tuple[str, str]] = set()


@dataclass(frozen=True, eq=False)
class Part:
    """`role` is `network` or a key of `ARGUMENTS`. `ready` is an object that a caller has built."""

    kind: Any
    options: dict[str, Any] = field(default_factory=dict)
    role: str = "network"
    ready: Any = None

    @classmethod
    def of(cls, kind: Any, options: Mapping[str, Any] | None = None, role: str = "network") -> Self:
        """From the class itself. Configs and saved models can then name it by its `target`."""
        part = cls._checked(kind, options, role)
        _given[role, part.target] = _Given(kind, _defined(part.target))
        return part

    @classmethod
    def of_object(cls, given: Any, role: str) -> Self:
        """A built object's options are the attributes that are named like its arguments."""
        if isinstance(given, type) or inspect.isfunction(given):
            return cls.of(given, role=role)
        if isinstance(given, partial) and not given.args and _is_plain(given.keywords):
            return cls.of(given.func, given.keywords, role)
        if not callable(given):
            raise EisdlError(f"The {role} is {given!r}, but must be a class, module or function.")
        names = inspect.signature(type(given).__init__).parameters
        found = {name: getattr(given, name) for name in names if hasattr(given, name)}
        plain = {name: value for name, value in found.items() if _is_plain(value)}
        named = cls.of(type(given), plain, role)
        return cls(named.kind, named.options, role, given)

    @classmethod
    def _checked(cls, kind: Any, options: Mapping[str, Any] | None, role: str) -> Self:
        if not callable(kind) or not hasattr(kind, "__name__"):
            raise EisdlError(f"The {role} is {kind!r}, but must be a class or a function.")
        if not _is_plain(options := dict(options or {})):
            raise EisdlError(
                f"The options of {kind.__name__} are saved with the model, so they must be "
                "numbers, text, or lists or mappings of those."
            )
        # As it will be after saving and loading, so that both build the same thing.
        part = cls(kind, json.loads(json.dumps(options)), role)
        _chosen.add((role, part.target))
        return part

    @classmethod
    def from_config(cls, config: Any, role: str = "network") -> Self:
        """From the plain contents of its YAML, or a dotted name. This imports that module."""
        options = dict(config) if isinstance(config, Mapping) else {"_target_": config}
        target = str(options.pop("_target_", ""))
        options.pop("_partial_", None)
        module, _, name = target.rpartition(".")
        if not module:
            raise EisdlError(
                f"The {role}'s YAML must name its class, as in _target_: my_module.Name, and may "
                "then list its options."
            )
        try:
            kind = _handed_over(role, target) or getattr(importlib.import_module(module), name)
        except Exception as error:
            raise EisdlError(
                f"The {role} {target} cannot be imported ({type(error).__name__}: {error}). Put "
                f"{module}.py in the folder of --config-dir, or name it with --plugin."
            ) from error
        return cls._checked(kind, options, role)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], role: str = "network") -> Self:
        """From a saved model. It must be built in or loaded already: nothing else is imported."""
        target = str(settings["class"])
        module, _, name = target.rpartition(".")
        if module in _OWN_MODULES:
            importlib.import_module(module)
        found = [_defined(target)]
        if module == "__main__":
            # A class from a notebook's cell may since have been copied into a plugin.
            found += [vars(plugin).get(name) for plugin in PLUGINS]
        allowed = (one for one in found if cls._may_load(one, chosen=(role, target) in _chosen))
        if (kind := _handed_over(role, target) or next(allowed, None)) is None:
            file = "FILE.py" if module == "__main__" else f"{module}.py"
            plugin = f"{module}, the module" if "." in module else f"{file}, the file"
            raise EisdlError(
                f"This model's {role} is {target}, and a saved model loads no code by itself. Add "
                f"--plugin {plugin} that defines {name}; in Python, import or define it first"
                + (
                    "."
                    if role == "network"
                    else ", with the arguments real, imag and frequency_hz."
                )
            )
        return cls(kind, dict(settings["options"]), role)

    @classmethod
    def _may_load(cls, kind: Any, *, chosen: bool) -> bool:
        """So that a saved model cannot have just any function called with its own options.

        An input shows itself by the names of its arguments. Or else the user has named its file.
        """
        call = getattr(kind, "forward", kind.__call__) if isinstance(kind, type) else kind
        if not inspect.isfunction(call):
            return False
        names = [*inspect.signature(call).parameters][isinstance(kind, type) :]
        is_named = chosen or sys.modules.get(kind.__module__) in PLUGINS
        return tuple(names[:3]) == ARGUMENTS["input"] or (is_named and len(names) >= 3)

    @property
    def name(self) -> str:
        return str(self.kind.__name__)

    @property
    def target(self) -> str:
        return f"{self.kind.__module__}.{self.name}"

    @property
    def expected(self) -> str:
        """The start of a message on a part that does not do its job."""
        return f"The {self.role} {self.name} is called as ({', '.join(ARGUMENTS[self.role])})"

    def __str__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={x!r}' for key, x in self.options.items())})"

    def settings(self) -> dict[str, Any]:
        return {"class": self.target, "options": self.options}

    def made(self) -> Callable[..., Any]:
        """What is called with the role's `ARGUMENTS`: an instance, or a function with options."""
        if self.ready is not None:
            return copy.deepcopy(self.ready)
        if not isinstance(self.kind, type):
            return partial(self.kind, **self.options)
        if self.target.startswith("eisdl."):
            check_arguments(f"{self.role}.", self.kind, self.options)
        try:
            return self.kind(**self.options)
        except EisdlError:
            raise
        except Exception as error:
            raise EisdlError(
                f"The {self.role} {self} cannot be built: {in_a_line(error)}. Its class gets the "
                "options in its YAML, and nothing else."
            ) from error


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True


def _defined(target: str) -> Any:
    """What the name means now, if its module is loaded."""
    module, _, name = target.rpartition(".")
    return getattr(sys.modules.get(module), "__dict__", {}).get(name)


def _handed_over(role: str, target: str) -> Any:
    """What was given under this name, unless a reload or a cell has since redefined the name."""
    given = _given.get((role, target))
    return given.kind if given and given.defined is _defined(target) else None
