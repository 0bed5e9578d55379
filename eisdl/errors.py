"""The one exception that eisdl raises for a fault that the user can mend."""

from collections.abc import Collection


class EisdlError(Exception):
    """Bad input or settings. The message names the file, place and cause, and what to do next."""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise EisdlError(f"{option} is {value}, but must be one of {', '.join(choices)}.")
