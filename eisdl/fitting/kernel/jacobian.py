"""A part's weighted impedance and Jacobian, in as few operations as the chain rule allows."""

from collections.abc import Sequence

from eisdl.circuits.circuit import trace
from eisdl.circuits.formula import Program, Tape, Term, partials_of
from eisdl.circuits.parser import Node

# d ln(result) / d ln(input), where it is a constant.
_POWERS = {"multiply": 1.0, "invert": -1.0, "sqrt": 0.5}


def weighted_program(part: Node, is_exponent: Sequence[bool]) -> Program:
    """As `Circuit.jacobian_program`, times a weight that follows the parameters.

    It is reverse-mode differentiation with two adjoints for each step y: `by_value` is d(wZ)/dy,
    and `by_log` is d(wZ)/d ln y. The second passes through products and quotients at no cost, and
    whatever goes unused is dropped.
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
            value_share = by_value[number] * partial
            if step.op == "exp":
                value_share = by_log[number]
            elif step.op == "invert":
                value_share = -(by_log[number] * result)
            if step.op in _POWERS:
                log_share = by_log[number] * _POWERS[step.op]
            else:
                log_share = value_share * term
            for adjoints, share in (by_value, value_share), (by_log, log_share):
                known = adjoints.get(term.number)
                adjoints[term.number] = share if known is None else known + share
    columns = []
    for parameter, exponent in zip(parameters, is_exponent, strict=True):
        adjoints = by_value if exponent else by_log
        columns.append(adjoints.get(parameter.number, tape.term(0)))
    return tape.program([z, *columns])
