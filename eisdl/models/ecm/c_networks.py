"""The forward passes of frozen.py in C. Each defines `network(real, imag, p)`."""

from typing import Any

import numpy as np

from eisdl.circuits.elements import UNITS
from eisdl.fitting.problem import EXPONENT_RANGE
from eisdl.models.ecm.conventions import CLIP, COSINES, FAMILIES, is_base
from eisdl.models.ecm.frozen import FrozenNetwork, cosines

Tables = dict[str, Any]

_PAPER = """
static void network(const float *real, const float *imag, float *p)
{
    float x[2 * POINTS];
    for (int i = 0; i < POINTS; i++) {
        x[i] = (real[i] - input_low[0]) / input_span[0];
        x[POINTS + i] = (imag[i] - input_low[1]) / input_span[1];
    }
    body(x, p);
    for (int i = 0; i < PARAMETERS; i++)
        p[i] = lower[i] + span[i] / (1.0f + expf(clip(-p[i], -80.0f, 80.0f)));
}
"""
_POLAR = """
static void to_polar(const float *real, const float *imag, float *polar)
{
    for (int i = 0; i < POINTS; i++) {
        polar[i] = 0.5f * logf(real[i] * real[i] + imag[i] * imag[i]);
        polar[POINTS + i] = atan2f(imag[i], real[i]);
    }
}
"""
_WHITENED = """
static void network(const float *real, const float *imag, float *p)
{
    float polar[2 * POINTS], x[FEATURES];
    to_polar(real, imag, polar);
    for (int i = 0; i < 2 * POINTS; i++) polar[i] -= mean[i];
    dense(whitening, 0, FEATURES, 2 * POINTS, polar, x);
    body(x, p);
    dense(shortcut_weight, p, PARAMETERS, FEATURES, x, p);
    for (int i = 0; i < PARAMETERS; i++) {
        p[i] = clip(centre[i] + spread[i] * p[i], lower[i], upper[i]);
        if (!is_exponent[i]) p[i] = expf(p[i]);
    }
}
"""
_STAGED = """
/* Two curves over the grid to their cosine coefficients. */
static void pool(const float *curves, float *x)
{
    dense(pooling, 0, COSINES, POINTS, curves, x);
    dense(pooling, 0, COSINES, POINTS, curves + POINTS, x + COSINES);
}

static void to_parameters(const float *y, int family, float log_scale, float *p)
{
    for (int i = 0; i < PARAMETERS; i++) {
        const int at = family * PARAMETERS + i;
        p[i] = clip(centre[at] + spread[at] * y[i], bounds[i], bounds[PARAMETERS + i]);
    }
    for (int i = 0; i < PARAMETERS; i++) {
        float shift = log_scale * ohm_power[i];
        if (i + 1 < PARAMETERS && is_base[i])
            shift = log_scale / (p[i + 1] > least_exponent ? p[i + 1] : least_exponent);
        p[i] = clip(p[i] + shift, own_bounds[i], own_bounds[PARAMETERS + i]);
        if (!is_exponent[i]) p[i] = expf(p[i]);
    }
}

static void network(const float *real, const float *imag, float *p)
{
    float curves[2 * POINTS], pooled[FEATURES], x[FEATURES], hidden[WIDTH + FAMILIES];
    float votes[FAMILIES], y[PARAMETERS], log_scale = 0.0f;
    to_polar(real, imag, curves);
    for (int i = 0; i < POINTS; i++) log_scale += curves[i] - curves[0];
    log_scale = curves[0] + log_scale / POINTS;
    for (int i = 0; i < POINTS; i++) curves[i] -= log_scale;
    log_scale = clip(log_scale, log_scale_range[0], log_scale_range[1]);
    pool(curves, pooled);
    for (int i = 0; i < FEATURES; i++) pooled[i] -= mean[i];
    dense(whitening, 0, FEATURES, FEATURES, pooled, x);
    for (int i = 0; i < FEATURES; i++) x[i] = clip(x[i], -cut, cut);
    body(x, hidden);
    silu(hidden, WIDTH);

    int family = 0;
    dense(router_weight, router_bias, FAMILIES, WIDTH, hidden, votes);
    for (int i = 1; i < FAMILIES; i++) family = votes[i] > votes[family] ? i : family;
    const int row = family * PARAMETERS;
    dense(head_weight + row * WIDTH, head_bias + row, PARAMETERS, WIDTH, hidden, y);
    dense(shortcut_weight, y, PARAMETERS, FEATURES, x, y);
    to_parameters(y, family, log_scale, p);
CORRECT}
"""
_CORRECT = """
    float gate[GATES], gains[GATES], drive[GATES], change[PARAMETERS];
    for (int i = 0; i < FAMILIES; i++) hidden[WIDTH + i] = i == family ? 1.0f : 0.0f;
    dense(gate_weight, gate_bias, GATES, WIDTH + FAMILIES, hidden, gate);
    for (int pass = 0; pass < CORRECTIONS; pass++) {
        misfit(p, real, imag, curves);
        pool(curves, x);
        for (int i = 0; i < FEATURES; i++) x[i] /= error_size;
        const float size = sqrtf(1.0f + sum_of_squares(x, FEATURES) / (FEATURES * cut * cut));
        for (int i = 0; i < FEATURES; i++) x[i] /= size;
        for (int i = 0; i < PARAMETERS; i++) change[i] = clip(y[i], -cut, cut);
        dense(answer_gate_weight, gate, GATES, PARAMETERS, change, gains);
        dense(error_weight, error_bias, GATES, FEATURES, x, drive);
        for (int i = 0; i < GATES; i++) gains[i] *= drive[i];
        dense(correction_weight + row * GATES, correction_bias + row, PARAMETERS, GATES, gains,
            change);
        for (int i = 0; i < PARAMETERS; i++) y[i] += tanhf(0.1f * change[i]);
        to_parameters(y, family, log_scale, p);
    }
"""


def network_code(net: FrozenNetwork) -> tuple[Tables, str]:
    tables: Tables = {name.replace(".", "_"): array for name, array in net.weights.items()}
    tables["is_exponent"] = net.circuit.is_exponent.astype(np.int8)
    if net.architecture == "paper":
        return tables, _body(tables, relu=True) + _PAPER
    tables["whitening"] = tables["whitening"].T
    tables["FEATURES"] = len(tables["whitening"])
    if net.architecture == "whitened":
        return tables, _body(tables, relu=False) + _POLAR + _WHITENED
    tables |= {
        "COSINES": COSINES,
        "FAMILIES": FAMILIES,
        "WIDTH": int(net.hidden[-1]),
        "GATES": len(tables["gate_bias"]),
        "CORRECTIONS": net.corrections,
        "cut": CLIP,
        "least_exponent": EXPONENT_RANGE[0],
        "pooling": cosines(tables["grid_hz"], tables["band_hz"]) / len(net.grid_hz),
        "ohm_power": np.array([UNITS[unit][0] for unit in net.circuit.units]),
        "is_base": np.array(is_base(net.circuit), dtype=np.int8),
        # The other inputs say how a spectrum's points differ from the grid, so here they are zero.
        "body_0_weight": tables["body_0_weight"][:, : 2 * COSINES],
    }
    code = _STAGED.replace("CORRECT}", _CORRECT * bool(net.corrections) + "}")
    return tables, _body(tables, relu=False) + _POLAR + code


def _body(tables: Tables, *, relu: bool) -> str:
    """`body(x, y)`: the linear layers, with an activation between each two."""
    count = sum(name.startswith("body_") and name.endswith("_weight") for name in tables)
    names, lines = ["x", *(f"h{index}" for index in range(1, count)), "y"], []
    for index in range(count):
        layer, result = f"body_{2 * index}", names[index + 1]
        rows, columns = tables[f"{layer}_weight"].shape
        step = f"dense({layer}_weight, {layer}_bias, {rows}, {columns}, {names[index]}, {result});"
        rectify = f"for (int i = 0; i < {rows}; i++) {result}[i] = clip({result}[i], 0.0f, 3e38f);"
        activation = rectify if relu else f"silu({result}, {rows});"
        lines += [step] if result == "y" else [f"float {result}[{rows}];", step, activation]
    return "\nstatic void body(const float *x, float *y)\n{\n    " + "\n    ".join(lines) + "\n}\n"
