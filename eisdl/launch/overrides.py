"""Checks on Hydra overrides, so that a slip gets a short message with the valid choices."""

import ast
import re
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from eisdl.errors import EisdlError, unknown_choice
from eisdl.launch.checks import TYPES
from eisdl.launch.moved import RENAMED
from eisdl.options import check
from eisdl.runtime.terminal import shell_line, short_path

_PATH_KEYS = {
    "data.path",
    "data.labels",
    "init",
    "model.weights",
    "network.weights",
    "resume",
    "hydra.run.dir",
    "hydra.sweep.dir",
}
# A backslash before a sign of Hydra's, or a doubled one inside a path, is meant as an escape.
_ESCAPED = re.compile(r"\\[,\s)\]}=:]|[^,\[\s]\\\\|\$\{|^\[?['\"]")
_WINDOWS_PATH = re.compile(r"(^|[,\[])\s*([A-Za-z]:\\|\\\\[\w?.])")


def override_lines(overrides: Sequence[str] | str) -> list[str]:
    """A list as it is, or one string split as a shell would, but for Windows paths."""
    if isinstance(overrides, str):
        words = shlex.shlex(overrides, posix=True)
        words.whitespace_split, words.commenters = True, ""
        if re.search(r"\\\w|[A-Za-z]:\\", overrides):
            # No shell needs to escape a letter, so these backslashes part folders.
            words.escape = ""
        try:
            return list(words)
        except ValueError as error:
            raise EisdlError(f"The overrides {overrides} cannot be split: {error}.") from error
    # A dict and a DataFrame would pass for the list of their keys.
    if isinstance(overrides, Iterable) and not hasattr(overrides, "keys"):
        lines = list(overrides)
        if all(isinstance(line, str) for line in lines):
            return lines
    raise EisdlError(
        'The overrides must be text, such as ["model=state", "seed=1"]. Give spectra as data=, '
        "and a module's class as network=."
    )


def parse(text: str) -> Override:
    """One override. A path needs no inner quotes, whatever characters it holds."""
    key, equals, value = text.partition("=")
    if not equals and not text.startswith("~"):
        raise EisdlError(f"{text!r} is not an override. Write KEY=VALUE, as in model=discriminant.")
    if key.lstrip("+") == "augment":
        # Hydra would merge the YAML files of a list into one. `Configs` sets them side by side.
        text = re.sub(r"\[(.+?)\]", lambda found: re.sub(r"\s*,\s*", "+", found[1]), text)
    is_path = key.lstrip("+") in _PATH_KEYS or _WINDOWS_PATH.search(value)
    if is_path and "\\" in value and not _ESCAPED.search(value):
        text = f"{key}={_literal_paths(value)}"
    try:
        override = OverridesParser.create().parse_overrides([text])[0]
    except HydraException as error:
        if key in _PATH_KEYS:
            return parse(quoted(key, value))
        raise EisdlError(
            f"{text} cannot be read as an override: commas, brackets and most other signs are "
            f"part of Hydra's grammar. Text needs inner quotes: {shell_line([quoted(key, value)])}"
        ) from error
    if key in _PATH_KEYS and type(override.value()) in (int, float):
        return parse(quoted(key, value))
    return override


def _literal_paths(value: str) -> str:
    """A path, a list of them or a sweep over them, in quotes, where backslashes escape nothing."""
    if value.startswith("[") and value.endswith("]"):
        return f"[{_literal_paths(value[1:-1])}]"
    paths = [path.strip() for path in value.split(",")]
    # In "C:\\cells, aged\\a.csv" the comma is part of a name.
    return (
        written(value)
        if ", " in value and not all(map(_WINDOWS_PATH.match, paths))
        else ",".join(map(written, paths))
    )


def quoted(key: str, text: object) -> str:
    """The override that sets `key` to exactly this text, or list of texts."""
    return f"{key}={written(list(map(str, text)) if isinstance(text, list) else str(text))}"


def written(value: Any) -> str:
    """A Python or NumPy value in the grammar of overrides."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str):
        return QuotedString(value, Quote.single).with_quotes()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(written, value))}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{written(item)}" for key, item in value.items()) + "}"
    if value is None or isinstance(value, int | float):
        return "null" if value is None else repr(value).lower()
    raise EisdlError(
        f"An option is {value!r}, but options are saved with the model, so they must be numbers, "
        "text, or lists or dicts of those."
    )


def command(
    overrides: Sequence[str], config_dir: str | None = None, in_memory: Sequence[str] = ()
) -> str:
    """The shell command that trains with these overrides, as the user started this one.

    A run that was given the arguments `in_memory` gets the Python call instead.
    """
    if in_memory:
        arguments = [f"{name}=..." for name in in_memory]
        arguments += [f"config_dir={config_dir!r}"] if config_dir else []
        return f"eisdl.train({list(overrides)}, {', '.join(arguments)})"
    script = sys.argv[0] if sys.argv else ""
    program = ["python", script] if Path(script).name == "train.py" else ["eisdl", "train"]
    return shell_line([*program, *(["--config-dir", config_dir] if config_dir else []), *overrides])


def resume_advice(folder: Path, in_memory: Sequence[str]) -> str:
    again = command([f"resume={short_path(folder)}"], in_memory=in_memory)
    return f"{again}\nThat imports the plugins and classes that the folder names."


def check_value(override: Override, defaults: Mapping[str, Any], groups: Iterable[str]) -> None:
    """Refuse a key that the config lacks, and a value of another type than the default's."""
    key = override.key_or_group
    if override.is_add() or override.is_force_add() or override.is_delete():
        return
    node: Any = defaults
    parts = key.split(".")
    for depth, part in enumerate(parts):
        if not isinstance(node, dict):
            return
        if part not in node:
            prefix = "".join(f"{name}." for name in parts[:depth])
            names = {*node, *(() if depth else groups)} - {"_target_", "hydra"}
            raise unknown_choice(
                "option", prefix + part, sorted(f"{prefix}{name}" for name in names)
            )
        node = node[part]
    value = override.value()
    if override.is_sweep_override() or "${" in str(value):
        return
    name = RENAMED.get(key, key) if "${" in str(node) else key
    if name in TYPES:
        check(key, value, TYPES[name])
    elif value is not None:
        # Whether it may be null is known only once its section's `_target_` is imported.
        check(key, value, _type_of(node))


def _type_of(default: Any) -> Any:
    if isinstance(default, list):
        return list[float] if default and all(type(x) in (int, float) for x in default) else list
    return type(default) if isinstance(default, bool | int | float | dict) else Any


def from_agent(word: str) -> str:
    """`wandb agent` writes each value as Python prints it, and never gives several."""
    key, equals, value = word.partition("=")
    with suppress(ValueError, SyntaxError):
        if isinstance(literal := ast.literal_eval(value), dict | list | None):
            return f"{key}={written(literal)}"
    with suppress(EisdlError):
        if not equals or not parse(word).is_sweep_override():
            return word
    return quoted(key, value) if equals else word
