"""Checking the options of `read`, before any spectrum is read."""

import re
from collections.abc import Mapping

from eisdl.errors import EisdlError
from eisdl.readers.labels import standard_name
from eisdl.readers.source import Options
from eisdl.readers.tables.headers import CLEAR, parse_heading

_SIGNS = {None: None, "as-is": 1, "flip": -1}
_SYNONYMS = {"freq": "frequency", "z_real_ohm": "real", "z_imag_ohm": "imag", "imaginary": "imag"}


def check_options(
    columns: str | Mapping[str, str | int] | None,
    unit: str | None,
    sign: str | None,
    encoding: str | None,
    frequencies: object = None,
) -> Options:
    if sign not in _SIGNS:
        raise EisdlError(f"sign is {sign!r}, but must be as-is (for Z'') or flip (for -Z'').")
    ohms = None
    if unit is not None:
        heading = parse_heading(f"Z' ({unit})")
        is_ohms = heading.role == "real" and heading.rank == CLEAR and heading.scale
        # In capitals, the M may be milli or mega.
        if not is_ohms or unit == "MOHM":
            raise EisdlError(f"unit is {unit!r}, but must be uohm, mohm, ohm, kohm or Mohm.")
        ohms = heading.scale
    if encoding is not None:
        try:
            b"test".decode(encoding, errors="replace")
        except (LookupError, TypeError, ValueError):
            raise EisdlError(
                f"encoding is {encoding!r}, but must name a code page, such as cp1251 or shift_jis."
            ) from None
    hertz = None
    if frequencies is not None:
        from eisdl.readers.frequencies import load_frequencies

        hertz = load_frequencies(frequencies, encoding)
    return Options(_columns(columns or {}), ohms, _SIGNS[sign], encoding, hertz)


def _columns(columns: str | Mapping[str, str | int]) -> dict[str, str]:
    if isinstance(columns, str):
        # A name may hold a comma, so only one that leads to another "role=" parts the list.
        pairs = [item.partition("=")[::2] for item in re.split(r",(?=\s*\w+\s*=)", columns)]
        if "=" not in columns and columns.count(",") == 2:
            pairs = list(zip(("frequency", "real", "imag"), columns.split(","), strict=True))
    elif isinstance(columns, Mapping):
        pairs = [(str(role), str(name)) for role, name in columns.items()]
    else:
        pairs = [("", "")]
    chosen: dict[str, str] = {}
    for word, name in pairs:
        role = word.strip()
        role = standard_name(role) or _SYNONYMS.get(role.lower(), role)
        if not role or not name.strip() or role in chosen or name.strip() in chosen.values():
            raise EisdlError(
                f"columns is {columns!r}, but must give each role its own column, by name or by "
                "number from 1, as in frequency=1,real=Zre,imag=Zim."
            )
        chosen[role] = name.strip()
    return chosen
