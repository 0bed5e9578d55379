"""Circuit elements. Each is a function of s = jω and its parameters, in ohms.

Names, formulas and parameter order are those of impedance.py's code.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from eisdl.circuits.formula import Tape, Term
from eisdl.errors import EisdlError

Formula = TypeVar("Formula", bound=Callable[..., Term])

# A unit as (power of ohms, power of seconds, power of seconds per unit of the element's exponent).
# Starting points and bounds follow from these and the data's own scales.
UNITS = {
    "ohm": (1.0, 0.0, 0.0),
    "F": (-1.0, 1.0, 0.0),
    "H": (1.0, 1.0, 0.0),
    "s": (0.0, 1.0, 0.0),
    "ohm/s^0.5": (1.0, -0.5, 0.0),
    "s^a/ohm": (-1.0, 0.0, 1.0),
    "ohm*s^a": (1.0, 0.0, 1.0),
    "1": (0.0, 0.0, 0.0),
    "exponent": (0.0, 0.0, 0.0),
}


@dataclass(frozen=True)
class Element:
    name: str
    units: tuple[str, ...]
    formula: Callable[..., Term]


ELEMENTS: dict[str, Element] = {}


def register_element(name: str, units: Sequence[str]) -> Callable[[Formula], Formula]:
    """Make `formula(s, *parameters)` usable in circuit strings, with one unit a parameter.

    The formula may use + − * / ** and the methods `sqrt`, `exp`, `log` and `tanh`. Parameters
    are positive, and an `exponent` lies between 0 and 1.
    """
    if not re.fullmatch("[A-Za-z]+", name) or name == "p":
        raise EisdlError(f"An element's name is made of letters and is not p, so not {name!r}.")
    if isinstance(units, str) or not units or not set(units) <= set(UNITS):
        raise EisdlError(f"Element {name} needs a list of units, each one of: {', '.join(UNITS)}.")

    def register(formula: Formula) -> Formula:
        if name in ELEMENTS and ELEMENTS[name].formula.__module__ == __name__:
            raise EisdlError(f"{name} is a built-in element. Choose another name.")
        tape = Tape()
        try:
            parameters = [tape.record("parameter", value=i) for i in range(len(units))]
            tape.term(formula(tape.record("s"), *parameters))
        except (TypeError, AttributeError) as error:
            raise EisdlError(
                f"Element {name} cannot be traced: {error}. It must take s and {len(units)} "
                "parameters, and use only + - * / ** and .sqrt(), .exp(), .log() and .tanh()."
            ) from error
        ELEMENTS[name] = Element(name, tuple(units), formula)
        return formula

    return register


@register_element("R", ["ohm"])
def resistor(s: Term, r: Term) -> Term:
    return r


@register_element("C", ["F"])
def capacitor(s: Term, c: Term) -> Term:
    return 1 / (c * s)


@register_element("L", ["H"])
def inductor(s: Term, inductance: Term) -> Term:
    return inductance * s


@register_element("La", ["H", "exponent"])
def modified_inductor(s: Term, inductance: Term, alpha: Term) -> Term:
    """(Ls)^α, as impedance.py computes it. Its documentation says L s^α."""
    return inductance**alpha * s**alpha


@register_element("CPE", ["s^a/ohm", "exponent"])
def constant_phase(s: Term, q: Term, alpha: Term) -> Term:
    return 1 / (q * s**alpha)


@register_element("W", ["ohm/s^0.5"])
def warburg(s: Term, coefficient: Term) -> Term:
    """Semi-infinite diffusion: A (1 − j) / √ω."""
    return coefficient * math.sqrt(2) / s.sqrt()


@register_element("Wo", ["ohm", "s"])
def open_warburg(s: Term, r: Term, tau: Term) -> Term:
    """Diffusion to a reflecting boundary: R coth(√(sτ)) / √(sτ)."""
    x = (s * tau).sqrt()
    return r / (x * x.tanh())


@register_element("Ws", ["ohm", "s"])
def short_warburg(s: Term, r: Term, tau: Term) -> Term:
    """Diffusion to an absorbing boundary: R tanh(√(sτ)) / √(sτ)."""
    x = (s * tau).sqrt()
    return r * x.tanh() / x


@register_element("G", ["ohm", "s"])
def gerischer(s: Term, r: Term, tau: Term) -> Term:
    return r / (1 + s * tau).sqrt()


@register_element("Gs", ["ohm", "s", "1"])
def finite_gerischer(s: Term, r: Term, tau: Term, phi: Term) -> Term:
    x = (1 + s * tau).sqrt()
    return r / (x * (phi * x).tanh())


@register_element("K", ["ohm", "s"])
def relaxation(s: Term, r: Term, tau: Term) -> Term:
    """A resistor and capacitor in parallel, by time constant."""
    return r / (1 + s * tau)


@register_element("Zarc", ["ohm", "s", "exponent"])
def depressed_arc(s: Term, r: Term, tau: Term, gamma: Term) -> Term:
    return r / (1 + tau**gamma * s**gamma)


@register_element("TLMQ", ["ohm", "s^a/ohm", "exponent"])
def transmission_line(s: Term, r_ion: Term, q: Term, gamma: Term) -> Term:
    """A pore with a CPE wall of impedance Zs: √(R Zs) coth √(R / Zs)."""
    x = (r_ion * q * s**gamma).sqrt()
    return r_ion / (x * x.tanh())


@register_element("T", ["ohm", "ohm", "1", "s"])
def porous_electrode(s: Term, a_ohm: Term, b_ohm: Term, a: Term, b: Term) -> Term:
    """A coth(β) / β + B / (β sinh β), with β = √(a + sb)."""
    beta = (a + s * b).sqrt()
    coth = 1 / beta.tanh()
    # 1 / sinh β = exp(−β) (1 + coth β), which cannot overflow.
    csch = (-beta).exp() * (1 + coth)
    # impedance.py takes sinh β as 1e10 from Re β = 100 on. This keeps the two equal there.
    floor = 1e-10 * beta.tape.record("heaviside", beta - 100)
    return (a_ohm * coth + b_ohm * (csch + floor)) / beta
