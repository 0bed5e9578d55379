"""The one exception that eisdl raises for a fault that the user can mend."""

import difflib
import os
from collections.abc import Collection, Sequence

# What `require_type` asks for, by the name of the class.
_WANTED = {
    "Spectra": "Spectra. eisdl.read makes them from files or a DataFrame, and Spectra.from_arrays "
    "from arrays",
    "Model": "a model. eisdl.load_model gives the one in a run's folder",
    "DataFrame": "a DataFrame, such as eisdl.fit, eisdl.drt or a model's predict returns",
    "PathLike": "a path, as text or a pathlib.Path",
    "Mapping": "a dict",
    "str": "text",
}


class EisdlError(Exception):
    """Bad input or settings. The message names the file, place and cause, and what to do next."""


def require_type(name: str, value: object, kind: type, *, optional: bool = False) -> None:
    """Check an argument of a public function. Text serves as an `os.PathLike`."""
    is_path = isinstance(value, str | os.PathLike)
    if isinstance(value, kind) or (is_path and kind is os.PathLike) or (optional and value is None):
        return
    if kind.__name__ == "Model" and hasattr(value, "get_params"):
        raise EisdlError(
            f"{name} is a scikit-learn estimator, but must be a model. Pass the .model_ of a "
            "fitted Regressor or Classifier; after a search, that is .best_estimator_.model_."
        )
    shown = is_path or value is None or isinstance(value, int | float)
    given = repr(str(value)[:80] if is_path else value) if shown else type(value).__name__
    raise EisdlError(
        f"{name} is {'' if shown else 'of type '}{given}, but must be {_WANTED[kind.__name__]}."
    )


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise EisdlError(f"{option} is {value}, but must be one of {', '.join(choices)}.")


def in_a_line(error: BaseException) -> str:
    """Another library's error, to quote in a message."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}"


def unknown_choice(kind: str, name: str, choices: Sequence[str]) -> EisdlError:
    close = difflib.get_close_matches(name, choices, n=1, cutoff=0.7)
    hint = f" Did you mean {close[0]}?" if close else ""
    return EisdlError(f"There is no {kind} {name!r}.{hint} The choices are: {', '.join(choices)}.")
