"""A part's weighted impedance and Jacobian, in as few operations as the chain rule allows."""

from collections.abc import Sequence

from eisdl.circuits.circuit import trace
from eisdl.circuits.formula import Program, Tape, Term, partials_of
from eisdl.circuits.parser import Node

# d ln(result) / d ln(input), where it is a constant.
_POWERS = {"multiply": 1.0, "invert": -1.0, "sqrt": 0.5}


def weighted_program(part: Node, is_exponent: Sequence[bool]) -> Program:
    """As `Circuit.jacobian_program`, times a weight that follows the parameters.

    The backward pass carries each step's slope both by its value and by its logarithm. The second
    passes through products and quotients at no cost, and whatever goes unused is dropped.
    """
    tape = Tape()
    *parameters, weight = (tape.record("parameter", value=i) for i in range(len(is_exponent) + 1))
    z = trace(part, tape) * weight
    by_value, by_log = {z.number: tape.term(1)}, {z.number: z}
    for number in range(z.number, -1, -1):
        if number not in by_value:
            continue
        step, result = tape.steps[number], Term(tape, number)
        inputs = [Term(tape, index) for index in step.inputs]
        for term, partial in zip(inputs, partials_of(step.op, result, inputs), strict=True):
            plain = by_value[number] * partial
            if step.op == "exp":
                plain = by_log[number]
            elif step.op == "invert":
                plain = -(by_log[number] * result)
            scaled = by_log[number] * _POWERS[step.op] if step.op in _POWERS else plain * term
            for slopes, share in (by_value, plain), (by_log, scaled):
                known = slopes.get(term.number)
                slopes[term.number] = share if known is None else known + share
    columns = (
        (by_value if linear else by_log).get(p.number, tape.term(0))
        for p, linear in zip(parameters, is_exponent, strict=True)
    )
    return tape.program([z, *columns])
