import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from eisdl.circuits.arcs import order_arcs, twins
from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "character 1: expected an element"),
        ("R0-", "character 4: expected an element"),
        ("R0-p(R1,C1", "closing parenthesis"),
        ("R0-p(R1)", "two branches"),
        ("R0 C1", "'C1' is unexpected"),
        ("R0-Q1", "character 4: Q is not known"),
        ("randels", "presets are lead_acid"),
        ("R0-p(R0,C1)", "R0 is used twice"),
        ("CPE1-CPE1_0", "CPE1_0 is used twice"),
        ("p(" * 40 + "R1", "nested more than 32"),
        ("-".join(f"R{i}" for i in range(300)), "more than 256 parameters"),
        ("R0-" * 10_000, "the limit is"),
    ],
    ids=lambda value: value[:20],
)
def test_a_malformed_circuit_names_the_place_and_cause(text, message):
    with pytest.raises(EisdlError, match=message):
        Circuit(text)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.sampled_from(["R0", "C1", "CPE2", "p(", ")", ",", "-", " ", "(", "é"])))
def test_any_text_parses_back_to_itself_or_gives_our_error(tokens):
    try:
        circuit = Circuit("".join(tokens))
    except EisdlError:
        return
    assert circuit.text == "".join(tokens).replace(" ", "")


def test_presets_have_the_papers_parameters():
    assert len(Circuit("lead_acid").parameter_names) == 8
    assert " ".join(Circuit("Energy2023").parameter_names) == "R0 L0 R1 CPE1_0 CPE1_1 CPE2_0 CPE2_1"


@pytest.mark.parametrize("xp", [np, torch])
def test_arcs_are_sorted_by_time_constant_however_they_are_written(xp):
    circuit = Circuit("R0-p(R1,C1)-p(C2,R2)-p(R3,C3)")
    slow_first = xp.asarray([[9.0, 3.0, 100.0, 10.0, 2.0, 1.0, 1.0]])
    ordered = order_arcs(twins(circuit), xp, slow_first)
    assert ordered.tolist() == [[9.0, 1.0, 1.0, 10.0, 2.0, 3.0, 100.0]]


@pytest.mark.parametrize(
    "text", ["two_arc", "Zarc1-Zarc2-Zarc3-K1-K2", "p(R1-p(R2,C2),C1)-p(C3,p(C4,R4)-R3)"]
)
def test_sorting_never_changes_the_impedance(text):
    circuit = Circuit(text)
    values = np.random.default_rng(0).uniform(0.3, 1, (50, len(circuit.units)))
    ordered = order_arcs(twins(circuit), np, values)
    assert (ordered != values).any()
    frequency = np.geomspace(0.01, 100, 5)
    expected = circuit.impedance(values, frequency)
    np.testing.assert_allclose(circuit.impedance(ordered, frequency), expected, rtol=1e-12)
