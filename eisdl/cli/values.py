"""Flags whose values are ranges or assignments."""

import argparse
from collections.abc import Callable
from typing import Any

from eisdl.errors import EisdlError


def add_point_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--drop-outliers",
        action="store_true",
        help="leave out single bad points, such as a mains spike, and list them in dropped_hz",
    )
    add_window_argument(parser)


def add_window_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--window", metavar="LOW:HIGH", help="use only these frequencies, in Hz")


def window_hz(args: argparse.Namespace) -> tuple[float, float] | None:
    return None if args.window is None else _parsed("--window", "0.1:1000", args.window, interval)


def interval(text: str) -> tuple[float, float]:
    low, high = text.split(":")
    return float(low or 0), float(high or "inf")


def _parsed(flag: str, example: str, text: str, parse: Callable[[str], Any]) -> Any:
    try:
        return parse(text)
    except ValueError:
        raise EisdlError(f"{flag} {text} cannot be read. Write it like {flag} {example}.") from None


def assignments(
    flag: str, example: str, texts: list[str], parse: Callable[[str], Any]
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for text in texts:
        name = text.partition("=")[0].strip()
        if name in values:
            raise EisdlError(f"{flag} names {name} twice.")
        values[name] = _parsed(flag, example, text, lambda x: parse(x.partition("=")[2]))
    return values
