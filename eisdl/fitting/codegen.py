"""Writes a circuit's impedance and Jacobian as C, for kernel.c.

Only operators, numbers and generated names reach the source; no text from the circuit does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.resources import files

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.evaluate import evaluate
from eisdl.fitting.portable import CONSTANTS


def kernel_source(circuit: Circuit) -> str:
    code = _Code()
    size = len(circuit.units)
    parameters = [_Value(code, f"p[{index}]", False) for index in range(size)]
    omega, log_omega = _Value(code, "omega", True), _Value(code, "log_omega", True)
    pairs = evaluate(circuit.jacobian_program, code, parameters, omega, log_omega)
    for index, (real, imag) in enumerate(pairs):
        code.in_loop.append(f"re[{index}] = {_text(real)}, im[{index}] = {_text(imag)};")
    definitions = {
        "P": size,
        **CONSTANTS,
        "BEFORE_LOOP": " \\\n".join(code.before_loop),
        "AT_FREQUENCY": " \\\n".join(code.in_loop),
    }
    header = "".join(f"#define {name} {value}\n" for name, value in definitions.items())
    exponents = ", ".join(str(int(flag)) for flag in circuit.is_exponent)
    kernel = files("eisdl.fitting").joinpath("kernel.c").read_text(encoding="utf-8")
    return f"{header}static const int IS_EXPONENT[P] = {{{exponents}}};\n{kernel}"


class _Code:
    """Stands in for NumPy in `evaluate`. What does not vary with frequency precedes the loop."""

    def __init__(self) -> None:
        self.before_loop: list[str] = []
        self.in_loop: list[str] = []

    def emit(self, template: str, *operands: "_Value | float", kind: str = "vec") -> "_Value":
        varies = any(isinstance(operand, _Value) and operand.varies for operand in operands)
        name = f"t{len(self.before_loop) + len(self.in_loop)}"
        line = f"{kind} {name} = {template.format(*map(_text, operands))};"
        (self.in_loop if varies else self.before_loop).append(line)
        return _Value(self, name, varies)

    def where(self, condition: "_Value", a: "_Value", b: "_Value") -> "_Value":
        return self.emit("v_where({}, {}, {})", condition, a, b)

    def __getattr__(self, function: str) -> Callable[["_Value"], "_Value"]:
        return partial(self.emit, f"v_{function}({{}})")


def _operator(template: str, kind: str = "vec") -> Callable[..., "_Value"]:
    return lambda self, *others: self.code.emit(template, self, *others, kind=kind)


@dataclass(frozen=True, eq=False)
class _Value:
    code: _Code
    name: str
    varies: bool

    __add__ = __radd__ = _operator("{} + {}")
    __mul__ = __rmul__ = _operator("{} * {}")
    __sub__, __rsub__ = _operator("{0} - {1}"), _operator("{1} - {0}")
    __truediv__, __rtruediv__ = _operator("{0} / {1}"), _operator("{1} / {0}")
    __neg__, __abs__ = _operator("-{}"), _operator("v_abs({})")
    __lt__ = _operator("{} < {}", kind="flags")


def _text(operand: _Value | float) -> str:
    return operand.name if isinstance(operand, _Value) else f"all({float(operand)!r})"
