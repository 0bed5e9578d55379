"""A model with history in C: both models' code, and a function that takes the first check-up."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from eisdl.errors import EisdlError
from eisdl.saving.c_text import constant, uses
from eisdl.saving.model import CAddition, CForm
from eisdl.spectra import Complexes, Floats
from eisdl.supervised.history.trust import Trust

_SIGNATURE = """\
void ${prefix}_predict_since_first(const float *z_real_ohm, const float *z_imag_ohm,
    float temperature_c, const float *first_z_real_ohm, const float *first_z_imag_ohm,
    float first_label, float *out)"""
_DECLARATION = """
/* As ${prefix}_predict, but it also reads the cell's first check-up, under the same conditions.
 * first_label is %s. With a NULL pointer or a NaN there, it answers from the one spectrum. */
%s;
"""
_DEFINITION = """
%(signature)s
{
    float real[POINTS], imag[POINTS], own[OUT_FLAG + 1], weight = 0.0f;
    const float start = %(start)s;
    int doubted = 0;
    (void)first_label;
    ${prefix}_predict(z_real_ohm, z_imag_ohm, temperature_c, out);
    if (!first_z_real_ohm || !first_z_imag_ohm) return;
    if (binary_exponent(start) > 50 || binary_exponent(out[OUT_ESTIMATE]) == 128) return;
    for (int i = 0; i < POINTS; i++) {
        if (binary_exponent(first_z_real_ohm[i]) > 50) return;
        if (binary_exponent(first_z_imag_ohm[i]) > 50) return;
        real[i] = reference_real[i] + (z_real_ohm[i] - first_z_real_ohm[i]);
        imag[i] = reference_imag[i] + (z_imag_ohm[i] - first_z_imag_ohm[i]);
        doubted |= binary_exponent(z_imag_ohm[i]) < -50;
    }
    if (change_estimate(real, imag, temperature_c, 0, own)) out[OUT_FLAG] = 1.0f;
    for (int i = 0; i < 2; i++) {
        const float far = trust_falls[i] * own[OUT_ESTIMATE];
        weight += trust_weights[i] / (1.0f + far * far);
    }
    for (int i = 0; i < OUT_FLAG; i++) out[i] += weight * (own[i] + start - out[i]);
    out[OUT_LOW] = out[OUT_ESTIMATE] + trust_quantile * (out[OUT_LOW] - out[OUT_ESTIMATE]);
    out[OUT_HIGH] = out[OUT_ESTIMATE] + trust_quantile * (out[OUT_HIGH] - out[OUT_ESTIMATE]);
    doubted |= is_mistaken(z_real_ohm, z_imag_ohm);
    if (doubted && out[OUT_LOW] > known[0]) out[OUT_LOW] = known[0];
    if (doubted && out[OUT_HIGH] < known[1]) out[OUT_HIGH] = known[1];
}
"""
_TEST = """\
%s
    ${prefix}_predict_since_first(pair_real + POINTS, pair_imag + POINTS, test_celsius[0],
        pair_real, pair_imag, pair_label, out);
    for (int i = 0; i < OUT_FLAG; i++) failures += !(fabsf(out[i] - pair_out[i]) <= pair_tolerance);
"""


def with_first(
    alone: CForm,
    change: CForm,
    reference_ohm: Complexes,
    trust: Trust,
    labelled: bool,
    pair: tuple[Complexes, float, Floats],
) -> CForm:
    """`pair` is a test: a first and a later spectrum, the first's label, and Python's answer."""
    if not np.array_equal(alone.grid_hz, change.grid_hz):
        raise EisdlError("This model's two parts read different frequencies. Name them in a list.")
    # The second model's tables and functions get names of their own.
    own = {name: table for name, table in change.tables.items() if uses(change.code, name)}
    names = [*own, *re.findall(r"^static \w+ (\w+)\(", change.code, re.MULTILINE)]
    pieces = re.split(r"(/\*.*?\*/)", change.code, flags=re.DOTALL)
    pieces[::2] = [re.sub(rf"\b({'|'.join(names)})\b", r"change_\1", x) for x in pieces[::2]]
    tables = {f"change_{name}": table for name, table in own.items()} | {
        "reference_real": reference_ohm.real,
        "reference_imag": reference_ohm.imag,
        "trust_weights": trust.weights.numpy(),
        "trust_falls": trust.falls.numpy(),
        "trust_quantile": float(trust.conformal_quantile),
    }
    start = "first_label" if labelled else "0.0f"
    code = "".join(pieces) + _DEFINITION % {"signature": _SIGNATURE, "start": start}
    z_ohm, label, (low, value, high) = pair
    vectors: dict[str, Any] = {
        "pair_real": z_ohm.real,
        "pair_imag": z_ohm.imag,
        "pair_label": label,
        "pair_out": np.array([value, low, high]),
        "pair_tolerance": 5 * (alone.outputs[0].absolute + change.outputs[0].absolute),
    }
    test = _TEST % "\n".join(f"    {constant(name, x)}" for name, x in vectors.items())
    declaration = _DECLARATION % ("its label" if labelled else "not read", _SIGNATURE)
    addition = CAddition(declaration, test)
    return replace(alone, tables=alone.tables | tables, code=alone.code + code, addition=addition)
