"""The one exception that eisdl raises for a fault that the user can mend."""

import difflib
from collections.abc import Collection, Sequence


class EisdlError(Exception):
    """Bad input or settings. The message names the file, place and cause, and what to do next."""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise EisdlError(f"{option} is {value}, but must be one of {', '.join(choices)}.")


def unknown_choice(kind: str, name: str, choices: Sequence[str]) -> EisdlError:
    close = difflib.get_close_matches(name, choices, n=1, cutoff=0.7)
    hint = f" Did you mean {close[0]}?" if close else ""
    return EisdlError(f"There is no {kind} {name!r}.{hint} The choices are: {', '.join(choices)}.")
