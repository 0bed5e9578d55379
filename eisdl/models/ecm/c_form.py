"""An ECM model in C: its network, its circuit, the order of its arcs and its alarm."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from eisdl.circuits.arcs import order_arcs
from eisdl.circuits.elements import UNITS
from eisdl.circuits.evaluate import evaluate
from eisdl.fitting.problem import EXPONENT_RANGE, Limits, Problem
from eisdl.models.ecm.anomaly import Alarm
from eisdl.models.ecm.c_backend import network_code
from eisdl.models.ecm.fallback import LEAST_OVERLAP, Fallback
from eisdl.models.ecm.frozen import FrozenNetwork
from eisdl.models.ecm.graph import ecm_graph
from eisdl.saving.c_trace import Row, Trace, text
from eisdl.saving.model import CForm, COutput
from eisdl.spectra import Floats, Spectra

Tables = dict[str, Any]

_TOLERANCE = 1e-3
# The alarm's whole matrix would take 76 kB at 69 points. Up to 33 points, this holds every axis.
_ALARM_BYTES = 4400

_MISFIT = """
/* The real parts of (Z_fit - Z) / Z, then the imaginary ones. */
static void misfit(const float *p, const float *real, const float *imag, float *error)
{{
    {before}
    for (int i = 0; i < POINTS; i++) {{
        {inside}
        const float fit_real = {real}, fit_imag = {imag};
        const float squares = real[i] * real[i] + imag[i] * imag[i];
        const float x = real[i] / squares, y = imag[i] / squares;
        error[i] = fit_real * x + fit_imag * y - 1.0f;
        error[POINTS + i] = fit_imag * x - fit_real * y;
    }}
}}
"""
_CHECKS = """
/* Within the bounds of a fit: far beyond the spectrum's own sizes, or where the user set them. */
static void bound(const float *real, const float *imag, float *p)
{
    float least = 3e38f, most = 0.0f;
    for (int i = 0; i < POINTS; i++) {
        const float squares = real[i] * real[i] + imag[i] * imag[i];
        least = squares < least ? squares : least;
        most = squares > most ? squares : most;
    }
    const float small = 0.5f * logf(least), large = 0.5f * logf(most);
    for (int i = 0; i < PARAMETERS; i++) {
        const float power = unit_power[i];
        const float low = log_lowest[i] + power * (power > 0.0f ? small : large);
        const float high = log_highest[i] + power * (power > 0.0f ? large : small);
        p[i] = clip(p[i], expf(clip(low, -87.0f, 87.0f)), expf(clip(high, -87.0f, 87.0f)));
        p[i] = clip(p[i], own_lowest[i], own_highest[i]);
    }
}

/* The error's size, and its Mahalanobis distance from the usual errors, against their limits. */
static int is_anomaly(const float *p, const float *real, const float *imag, float *residual_pct)
{
    float error[2 * POINTS], distance = 0.0f;
    misfit(p, real, imag, error);
    *residual_pct = 100.0f * sqrtf(sum_of_squares(error, 2 * POINTS) / POINTS);
    for (int i = 0; i < 2 * POINTS; i++) error[i] -= alarm_mean[i];
    for (int k = 0; k < AXES; k++) {
        const signed char *axis = alarm_axes + k * 2 * POINTS;
        float along = 0.0f;
        for (int i = 0; i < 2 * POINTS; i++) along += (float)axis[i] * error[i];
        along *= alarm_unit[k];
        distance += along * along * alarm_precision[k];
        for (int i = 0; i < 2 * POINTS; i++) error[i] -= along * alarm_unit[k] * (float)axis[i];
    }
    distance += sum_of_squares(error, 2 * POINTS) * alarm_precision[AXES];
    return *residual_pct > alarm_residual_pct || distance > 1.0f;
}
"""
_FALLBACK = """
/* An ordinary cell's circuit, resized by least squares, replaces an answer that fits worse. */
static void tame(const float *real, const float *imag, float *out)
{
    float error[2 * POINTS], p[PARAMETERS], overlap = 0.0f, square = 0.0f;
    for (int i = 0; i < POINTS; i++) {
        const float x = typical_real[i], y = typical_imag[i];
        const float squares = real[i] * real[i] + imag[i] * imag[i];
        overlap += (x * real[i] + y * imag[i]) / squares / POINTS;
        square += (x * x + y * y) / squares / POINTS;
    }
    const float log_size = logf(clip(overlap, least_overlap * sqrtf(square), 3e38f) / square);
    for (int i = 0; i < PARAMETERS; i++)
        p[i] = typical[i] * expf(clip(log_size * size_power[i], -80.0f, 80.0f));
    bound(real, imag, p);
    misfit(p, real, imag, error);
    const float residual_pct = 100.0f * sqrtf(sum_of_squares(error, 2 * POINTS) / POINTS);
    if (residual_pct < out[OUT_RESIDUAL_PCT]) {
        order(p, out);
        out[OUT_RESIDUAL_PCT] = residual_pct;
    }
}
"""
_ESTIMATE = """
static int estimate(const float *real, const float *imag, float temperature_c, int doubted,
    float *out)
{
    float p[PARAMETERS];
    (void)temperature_c;
    (void)doubted;
    network(real, imag, p);
    bound(real, imag, p);
    order(p, out);
    const int anomaly = is_anomaly(out, real, imag, out + OUT_RESIDUAL_PCT);
TAME    return anomaly;
}
"""


def ecm_form(
    net: FrozenNetwork,
    alarm: Alarm,
    fallback: Fallback | None,
    predict: Callable[[Spectra], pd.DataFrame],
) -> CForm:
    """`predict` gives the model's unrefined answers, which the C code must match."""
    circuit, grid_hz = net.circuit, net.grid_hz
    names = circuit.parameter_names
    tables, code = network_code(net)
    code += _CHECKS
    if fallback is None:
        code += _ESTIMATE.replace("TAME", "")
    else:
        code += _FALLBACK + _ESTIMATE.replace("TAME", "    if (anomaly) tame(real, imag, out);\n")
        tables |= _fallback(fallback, grid_hz)
    omega = 2 * np.pi * grid_hz
    shared = {"PARAMETERS": len(names), "omega": omega, "log_omega": np.log(omega)}
    about = [
        f"An ECM network for the circuit {circuit.text}.",
        "It gives what eisdl predict --no-refine gives for a spectrum on these frequencies. "
        "Interchangeable arcs come fastest first.",
    ]
    if net.reads_own_points:
        about.append("In Python it also reads a spectrum's other points. Here it does not.")
    outputs = [
        COutput(name, f"{name}, {_in_words(unit)}", 1e-30, _TOLERANCE)
        for name, unit in zip(names, circuit.units, strict=True)
    ]
    outputs.append(COutput("RESIDUAL_PCT", "the RMS of |Z_fit - Z| over |Z|, in %", 0.01, 0.01))

    def answers(spectra: Spectra) -> Floats:
        return predict(spectra)[[*names, "residual_pct", "anomaly"]].to_numpy(float)

    real, imag = (tensor[0].numpy() for tensor in ecm_graph(net, alarm, fallback).example.values())
    return CForm(
        tuple(about),
        grid_hz,
        tuple(outputs),
        shared | tables | _bounds(net) | _alarm(alarm),
        _circuit(net) + code,
        answers,
        real + 1j * imag,
    )


def _in_words(unit: str) -> str:
    """With no * or /, which a comment may not hold."""
    if unit in ("exponent", "1"):
        return "a pure number"
    return "in " + unit.replace("/", " per ").replace("*", " ")


def _circuit(net: FrozenNetwork) -> str:
    """`misfit` and `order`, traced from the code that Python runs."""
    trace = Trace()
    p = Row(trace.given(f"p[{index}]") for index in range(len(net.circuit.units)))
    omega, log_omega = (trace.given(f"{name}[i]", True) for name in ("omega", "log_omega"))
    [z] = evaluate(net.circuit.program, trace, p, omega, log_omega, lambda x: x)
    misfit = _MISFIT.format(
        before="\n    ".join(trace.lines(z, varying=False)),
        inside="\n        ".join(trace.lines(z, varying=True)),
        real=text(z[0]),
        imag=text(z[1]),
    )
    ordered = order_arcs(net.limits.twins(net.circuit), trace, p)
    lines = trace.lines(ordered, varying=False)
    lines += [f"out[{index}] = {text(one)};" for index, one in enumerate(ordered)]
    steps = "\n    ".join(lines)
    return f"{misfit}\nstatic void order(const float *p, float *out)\n{{\n    {steps}\n}}\n"


def _bounds(net: FrozenNetwork) -> Tables:
    """A fit's default bounds for a spectrum of 1 Ω, which the C moves to the spectrum's size."""
    circuit, (low, high) = net.circuit, net.limits
    flat = Spectra.from_arrays(net.grid_hz, np.ones(len(net.grid_hz)))
    problem = Problem.of(circuit, flat, Limits.of(circuit, None, None), "modulus")
    lowest, highest = problem.lower[0].copy(), problem.upper[0].copy()
    lowest[circuit.is_exponent], highest[circuit.is_exponent] = np.log(EXPONENT_RANGE)
    return {
        "unit_power": np.array([UNITS[unit][0] for unit in circuit.units]),
        "log_lowest": np.where(np.isnan(low), lowest, -1e3),
        "log_highest": np.where(np.isnan(high), highest, 1e3),
        "own_lowest": np.where(np.isnan(low), 0, low),
        "own_highest": np.where(np.isnan(high), np.inf, high),
    }


def _fallback(fallback: Fallback, grid_hz: Floats) -> Tables:
    z = fallback.circuit.impedance(fallback.typical, grid_hz)
    return {
        "typical": fallback.typical,
        "typical_real": z.real,
        "typical_imag": z.imag,
        "size_power": fallback.powers,
        "least_overlap": LEAST_OVERLAP,
    }


def _alarm(alarm: Alarm) -> Tables:
    """The axes of most variance, a byte an element. The others share their mean variance."""
    variances = np.linalg.norm(alarm.whitener, axis=0) ** -2
    order = np.argsort(-variances)
    # On the longest grids the other tables grow, and this one makes room to stay within 96 kB.
    room = _ALARM_BYTES if len(order) <= 200 else _ALARM_BYTES // 2
    kept = order[: max(room // len(order), 1)]
    axes = alarm.whitener[:, kept].T
    axes = np.round(127 * axes / np.abs(axes).max(axis=1, keepdims=True))
    rest = variances[order[min(len(kept), len(order) - 1) :]].mean()
    return {
        "AXES": len(kept),
        "alarm_mean": alarm.mean,
        "alarm_axes": axes.astype(np.int8),
        "alarm_unit": 1 / np.linalg.norm(axes, axis=1),
        "alarm_precision": 1 / np.append(variances[kept], rest) / alarm.distance**2,
        "alarm_residual_pct": alarm.residual_pct,
    }
