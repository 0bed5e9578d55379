"""Options: their dotted keys, and their check against an annotation such as `Count | None`."""

import inspect
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from eisdl.errors import EisdlError


@dataclass(frozen=True)
class Between:
    """The least and the greatest value of a number."""

    low: float
    high: float = math.inf


Count = Annotated[int, Between(1)]
Whole = Annotated[int, Between(0)]
Size = Annotated[float, Between(0)]

_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    NoneType: "null",
    dict: "a mapping, such as {key:value}",
    Mapping: "a mapping, such as {key:value}",
}


def check(key: str, value: Any, annotation: Any) -> None:
    if not _fits(value, annotation):
        shown = value if isinstance(value, str) else json.dumps(value, default=str)
        raise EisdlError(f"{key} is {shown}, but must be {_in_words(annotation, value)}.")


def check_arguments(prefix: str, target: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Those that `target` has annotated. `prefix` starts their names in a message."""
    known = parameters_of(target)
    for name, value in arguments.items():
        if name in known and known[name].annotation is not inspect.Parameter.empty:
            check(prefix + name, value, known[name].annotation)


def parameters_of(target: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """For a class also those of its bases, to which it may pass keywords on."""
    functions = [target]
    if isinstance(target, type):
        functions = [vars(base).get("__init__", target) for base in reversed(target.__mro__)]
    return {k: p for one in functions for k, p in inspect.signature(one).parameters.items()}


def _fits(value: Any, annotation: Any) -> bool:
    kind, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if kind in (Union, UnionType):
        return any(_fits(value, one) for one in arguments)
    if kind is Annotated:
        number, limits = arguments
        return _fits(value, number) and limits.low <= value <= limits.high
    if kind is Literal:
        return value in arguments
    if kind is bool:
        return type(value) in (bool, int) and value in (0, 1)
    if kind in (int, float):
        return type(value) in (int, kind) and not math.isnan(value)
    if kind in (list, Sequence):
        is_list = isinstance(value, list | tuple)
        return is_list and all(_fits(item, one) for item in value for one in arguments)
    return kind is Any or not isinstance(kind, type) or isinstance(value, kind)


def _in_words(annotation: Any, value: Any) -> str:
    kind, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if kind in (Union, UnionType):
        return ", or ".join(dict.fromkeys(_in_words(one, value) for one in arguments))
    if kind is Annotated:
        number, limits = arguments
        high = "up" if limits.high == math.inf else f"to {limits.high:,.10g}"
        return f"{_WORDS[number]} from {limits.low:,.10g} {high}"
    if kind is Literal:
        return f"one of {', '.join(map(str, arguments))}"
    if kind in (list, Sequence):
        example = f", such as [{value}]" if value and _fits([value], annotation) else ""
        items = [f", each {_in_words(one, None)}" for one in arguments if not example]
        return f"a list in square brackets{example}{''.join(items)}"
    return _WORDS.get(kind) or f"a {getattr(kind, '__name__', kind)}"


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key that holds no mapping, with its value."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def is_under(key: str, names: Iterable[str]) -> bool:
    return any(key == name or key.startswith(f"{name}.") for name in names)
