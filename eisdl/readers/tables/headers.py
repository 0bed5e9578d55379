"""What a column's name says: its quantity, its unit, and whether it is negated."""

import math
import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

# A column's role is "frequency", "complex", or one of these parts of the impedance.
PARTS = ("real", "imag", "modulus", "phase")
FORMS = (("real", "imag"), ("modulus", "phase"))
# How surely a name gives its role, as do Zreal, Zcell', R, Z' (Ω·cm²), "Zreal of cell 3" and a
# complex column of any name. Among the columns of one role, the lowest rank is used.
CLEAR, SUBSCRIPTED, TERSE, PER_AREA, LOOSE, UNNAMED = range(6)

_REAL = "re|real|reale|realn[aey]|reel|reell|reelle|realteil|实部|實部|実部|実数部|실수부"
_IMAG = "im|img|imag|imm?agin(?:ar[eiyn]?[aoi]?|aire|arteil)|虚部|虛部|虚数部|허수부"
_MODULUS = "mod|mag|abs|modulus|module|modulo|magnitude|absolute|betrag"
_PHASE = "phase|phz|ph|phi|theta|angle|arg|argument|phaseangle|phaseshift|fase|winkel|φ|θ|相位|位相"
_FREQUENCY = "freqs?|frq|fre[qck][uvw]?[ae]n(?:[cstz][aeijy]{0,3}s?)"
_NAMES = (
    ("frequency", CLEAR, f"{_FREQUENCY}|频率|頻率|周波数|주파수|частота"),
    ("frequency", TERSE, f"f|(set|applied|test|ac|eis|z)({_FREQUENCY})"),
    ("omega", TERSE, f"omega|ω|w|(angular|ang)({_FREQUENCY})"),
    ("real", CLEAR, f"z({_REAL}|r|'|p|prime|dash)|({_REAL})z|z'({_REAL})|({_REAL})z'"),
    (
        "imag",
        CLEAR,
        f"z({_IMAG}|i|j|''|pp|bis|doubleprime|primeprime)|({_IMAG})z|z''({_IMAG})|({_IMAG})z''",
    ),
    ("real", TERSE, f"{_REAL}|r|rs|z1|resistance"),
    ("imag", TERSE, f"{_IMAG}|x|xs|z2|reactance"),
    ("modulus", CLEAR, rf"\|z\||z({_MODULUS})|({_MODULUS})\|?z\|?"),
    ("modulus", TERSE, f"z|{_MODULUS}|complexz|zcomplex"),
    ("phase", CLEAR, f"z({_PHASE})|({_PHASE})z"),
    ("phase", TERSE, f"{_PHASE}"),
)
# Z with a subscript, as in Zcell', Z_we'', Re(Zstack) and |Z12|. Words are parted by spaces here.
_Z = r"z\w*(?: \w+){0,2}"
_SUBSCRIPTED = (
    ("imag", rf"{_Z} (''|double prime)( \w+){{0,2}}|({_IMAG}) ?{_Z}|{_Z} ({_IMAG})|z\w+imag"),
    ("real", rf"{_Z} ('|prime)( \w+){{0,2}}|({_REAL}) ?{_Z}|{_Z} ({_REAL})|z\w+real"),
    ("modulus", rf"\| {_Z} \||({_MODULUS}) {_Z}|{_Z} ({_MODULUS})"),
    ("phase", rf"({_PHASE}) {_Z}|{_Z} ({_PHASE})"),
)
_FILLER = re.compile(
    "data|values?|measured|meas|exp|experimental|raw|part|parte|partie|of|the|component|in|"
    "act|actual|acim"
)
# As in -Z'', - Im, -1 Z'', Z''(-) and Z''*-1.
_MINUS = re.compile(r"(^|[(\[:#*]|\s)\s*-[^\s\d]|^\W*-\s|^\W*-1\W|\(-\)|\*\s*-1")
_NEGATIVE = re.compile("neg|negative|negated|minus")
# Words that make a column something other than the measured impedance, or its frequency.
_OTHER_QUANTITY = re.compile(
    "fit|fitted|fitting|sim|simulated|calc|calculated|model|pred|predicted|err|error|std|stdev|sd|"
    "sigma|residuals?|res|area|norm|normalized|normalised|log|ln|db|id|index|no|number|start|end|"
    "min|max|initial|final|range|sampling|y|admittance|kk|delta|d|s|siemens|v|a"
)
_PREFIXES = {
    "": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9,
    "k": 1e3, "kilo": 1e3, "mega": 1e6, "meg": 1e6, "g": 1e9,
}  # fmt: skip
_PREFIX = "|".join(sorted(_PREFIXES, key=len, reverse=True))
# "?" and "O" are what is left of Ω in a Western code page.
_OHM = re.compile(
    rf"(?<![^\W\d_])({_PREFIX})[ _-]?(ohms?|ω|[?\ufffd]+|o(?=[)\]])|ом)(?:(?![^\W\d_])|(?=cm))"
    r"(\W{0,3}c?m\W?2?)?",
    re.IGNORECASE,
)
_HERTZ = re.compile(rf"(?<![^\W\d_])({_PREFIX})(hz|hertz|гц)(?![^\W\d_])", re.IGNORECASE)
_RAD_PER_S = re.compile(r"(?<![a-z])rad(ians?)?[\W_]*(per[\W_]*)?s(ec)?(\W*1)?(?![a-z])", re.I)
_ANGLE = re.compile(r"(?<![a-z])(?:(m?rad)(?:ians?)?|deg(?:rees?)?|grad)(?![a-z])|a?°|\(o\)", re.I)
_POWER_OF_TEN = re.compile(
    r"(?i)\b10(\^|\*\*|[−-]\d)|(\b1?|[x×])e[+-]?\d|[x×*/] ?1(e|0)|[(\[]10\d "
)
_ADMITTANCE = re.compile(r"(?i)1/\w?(ohm|ω)|(ohms?|ω)\^?[−-]1(?!\d)")
# Scaled stand-ins for the ohm, such as mV/A or mR.
_OHM_BY_ANOTHER_NAME = re.compile(r"(?i)[(\[]\s*([mkuμn]v/\w?a|v/[mkuμn]a|[mkuμ]r)\s*[)\]]")
_GARBLED = re.compile(r"[(\[/]\s*\w?[^\x00-\x7f]+\s*([)\]]|$)")
_PRIMES = str.maketrans(
    dict.fromkeys("′’‘`´ʹ", "'") | dict.fromkeys('"″”“ʺ', "''") | dict.fromkeys("−–—", "-")
)


@dataclass(frozen=True)
class Heading:
    role: str = ""
    rank: int = CLEAR
    # Hertz, ohms or radians in one unit of the column; None if the name gives no unit.
    scale: float | None = None
    negated: bool = False
    # The prefix is an M whose letter case may have been changed.
    milli_or_mega: bool = False
    # A power of ten, which may multiply the unit or the values, a garbled sign, or the like.
    odd_unit: bool = False


class _Unit(NamedTuple):
    # "hz", "rad/s", "ohm", "area" (as Ω·cm²), "angle", or "" for none.
    kind: str = ""
    scale: float | None = None
    milli_or_mega: bool = False


@lru_cache(maxsize=4096)
def parse_heading(name: str, unit: str = "") -> Heading:
    """Read a column's name, and `unit`, the cell below it in a row of units."""
    if len(name) > 100 or name[:2].isdigit():
        return Heading()
    text, unit = _normalize(name), unit[:40]
    if _ADMITTANCE.search(f"{text} {unit}"):
        return Heading()
    (kind, scale, milli_or_mega), rest = _split_unit(text)
    if not kind:
        (kind, scale, milli_or_mega), _ = _split_unit(f"({_normalize(unit)})")
    strange = _GARBLED.search(rest) or _OHM_BY_ANOTHER_NAME.search(f"{rest} ({unit})")
    odd_unit = bool(_POWER_OF_TEN.search(f"{text} {unit}") or (not kind and strange))
    has_minus = bool(_MINUS.search(rest))
    rest = re.sub(r"\([ab]\)|-1\b", "", rest.lower())
    words = re.findall(r"[^\W\d_]+|\d+|'+|\|", re.sub("impedan(ce|z|cia)|阻抗", " z ", rest))
    words = [word for word in words if not _FILLER.fullmatch(word)]
    plain = [word for word in words if not _NEGATIVE.fullmatch(word)]
    role, rank = _role(plain, kind)
    if not role and kind == "rad/s" and re.search(r"(?i)rad(ian)?s\W*$", f"{text} {unit}"):
        # The s is a plural's, unless the name is a frequency's.
        (role, rank), scale = _role(plain, "angle"), 1.0
    if kind == "area":
        rank = max(rank, PER_AREA)
    if role == "omega" or (role == "frequency" and kind == "rad/s"):
        role, scale = "frequency", scale if kind == "hz" else 1 / (2 * math.pi)
    return Heading(role, rank, scale, has_minus or plain != words, milli_or_mega, odd_unit)


def has_both_parts(roles: Container[str]) -> bool:
    return any(first in roles and second in roles for first, second in FORMS)


def is_unit(cell: str) -> bool:
    unit, rest = _split_unit(f"({_normalize(cell[:40])})")
    return bool(unit.kind) and not re.search(r"\w", rest)


def without_unit(name: str) -> str:
    return re.sub(r" \([^()]*\)$", "", name)


def _normalize(name: str) -> str:
    text = name.translate(_PRIMES).replace("Î©", "Ω").replace("â„¦", "Ω").replace("Âµ", "µ")
    # Ω from a Greek, Mac or DOS code page, read as a Western one.
    text = unicodedata.normalize(
        "NFKD", re.sub(r"(?<=[(\[/ ])([mkuµ]?)[Ù½ê](?=[)\]]|$)", r"\1Ω", text)
    )
    text = "".join(c for c in text if not unicodedata.combining(c))
    text = re.sub(r"^'(?=-)", "", text)
    text = re.sub(r"(?i)^(neg|minus)(?=[zip])|^(act)(?=freq)", r"\1\2 ", text)
    text = re.sub(
        r"(?i)^(z?(?:real|imag|img|re|im|mod)|freq(?:uency)?)(?=[mk]?(ohm|hz))", r"\1 ", text
    )
    # Part the words of camel case, but not a prefix from its unit as in "mOhm".
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|Z)", " ", text)
    return re.sub(r"(?i)zdash ?neg", "-Z''", text)


def _split_unit(text: str) -> tuple[_Unit, str]:
    """The unit in a name, and the name without it."""
    if found := _RAD_PER_S.search(text):
        return _Unit("rad/s"), text.replace(found[0], " ")
    for kind, pattern in (("hz", _HERTZ), ("ohm", _OHM)):
        # A name's first letter is never its unit: a leading ω is the angular frequency.
        if found := pattern.search(text, 1):
            prefix = found[1]
            scale = 1e6 if prefix == "M" else _PREFIXES.get(prefix.lower(), 1e-6)
            doubtful = prefix == "M" if kind == "ohm" else found[0] in ("mhz", "MHZ", "Mhz")
            per_area = kind == "ohm" and found[3]
            rest = text[: found.start()] + " " + text[found.end() :]
            if found[2][0] in "?\ufffd" and not prefix:
                # Any sign may have been lost here: ° as well as Ω, or the μ of μΩ.
                return _Unit(), rest
            return _Unit("area" if per_area else kind, scale, doubtful), rest
    if found := _ANGLE.search(text):
        scale = {"rad": 1.0, "mrad": 1e-3}.get((found[1] or "").lower(), math.pi / 180)
        return _Unit("angle", scale), text.replace(found[0], " ")
    return _Unit(), text


def _role(words: list[str], kind: str) -> tuple[str, int]:
    """The role and rank of a name's words, among the roles that its kind of unit allows."""
    fitting = {
        "hz": ("frequency", "omega"),
        "rad/s": ("frequency", "omega"),
        "ohm": ("real", "imag", "modulus"),
        "area": ("real", "imag", "modulus"),
        "angle": ("phase",),
    }.get(kind)
    names = [entry for entry in _NAMES if fitting is None or entry[0] in fitting]
    # A trailing number counts a channel or a sweep, as in "Zreal1".
    unnumbered = words[:-1] if words and words[-1].isdigit() else words
    for candidate in (words, unnumbered):
        for role, rank, form in names:
            if re.fullmatch(form, "".join(candidate)):
                return role, rank
    if words == ["hz"] or (not words and kind == "hz"):
        return "frequency", TERSE
    if any(_OTHER_QUANTITY.fullmatch(word) for word in words if len(word) > 1 or word == words[0]):
        return "", CLEAR
    subscripts = (word[1:] for word in words if word[0] == "z" and len(word) > 2)
    if any(map(_OTHER_QUANTITY.fullmatch, subscripts)):
        return "", CLEAR
    for role, form in _SUBSCRIPTED if any("z" in word for word in words) else ():
        if role in (fitting or (role,)) and re.fullmatch(
            form, " ".join(words).replace("' '", "''")
        ):
            return role, SUBSCRIPTED
    # A clear name among other words, as in "Zreal cell 3". The longest reading wins.
    for length in (3, 2, 1):
        for start in range(len(words) - length + 1):
            for role, rank, form in names:
                stem = "".join(words[start : start + length])
                if (rank == CLEAR or (kind and len(stem) > 3)) and re.fullmatch(form, stem):
                    return role, LOOSE
    # Whatever is measured in hertz is a frequency, in any language.
    if kind == "hz" and len(words) == 1 and words[0].isalpha():
        return "frequency", LOOSE
    return "", CLEAR
