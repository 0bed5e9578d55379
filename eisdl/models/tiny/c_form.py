"""`state_tiny` in C: network.py's forward pass, and the anomaly flag."""

from collections.abc import Callable
from typing import Any

import numpy as np

from eisdl.models.tiny.network import TinyFeatures, TinyHead
from eisdl.saving.model import CForm, COutput
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.encoder import KNEE
from eisdl.supervised.inputs import Input
from eisdl.supervised.mistakes import DOUBTED_SHARE, MISTAKES, MistakeTest
from eisdl.supervised.model import Scope
from eisdl.supervised.novelty import MARGIN

# Of the label's range: 0.02 points of an SOC from 0 to 100.
_TOLERANCE = 2e-4

_MISTAKES = """
/* D + d^2, for the Mahalanobis distance d of the D signed logarithms of Z' and Z''.
 * It stops adding once it is past `enough`. */
static float misfit(const float *real, const float *imag, float enough)
{
    float logs[2 * POINTS], whitened, sum = 2 * POINTS;
    for (int i = 0; i < POINTS; i++) {
        logs[i] = asinhf(real[i] / logs_knee) - logs_mean[i];
        logs[POINTS + i] = asinhf(imag[i] / logs_knee) - logs_mean[POINTS + i];
    }
    for (int row = 0; row < 2 * POINTS && sum < enough; row++) {
        dense(logs_whitener + row * 2 * POINTS, 0, 1, 2 * POINTS, logs, &whitened);
        sum += whitened * whitened;
    }
    return sum;
}

/* Is the spectrum nearer to the training ones once a wrong sign, swapped parts, a wrong unit or
 * a reversed order is undone? */
static int is_mistaken(const float *real, const float *imag)
{
    const float as_given = misfit(real, imag, 1e30f);
    float undone_real[POINTS], undone_imag[POINTS];
    for (int m = 0; m < MISTAKES; m++) {
        for (int i = 0; i < POINTS; i++) {
            const int from = undo_reverses[m] ? POINTS - 1 - i : i;
            const float x = real[from], y = undo_conjugates[m] ? -imag[from] : imag[from];
            undone_real[i] = undo_real[m] * x - undo_imag[m] * y;
            undone_imag[i] = undo_real[m] * y + undo_imag[m] * x;
        }
        const float enough = as_given / mistake_margins[m];
        if (misfit(undone_real, undone_imag, enough) < enough) return 1;
    }
    return 0;
}
"""
_SHARED = """
/* The Mahalanobis distance of log |Z| and the phase from the training spectra, squared.
 * Over 1 is an anomaly. */
static float novelty(const float *real, const float *imag)
{
    float polar[2 * POINTS], whitened[2 * POINTS];
    for (int i = 0; i < POINTS; i++) {
        polar[i] = 0.5f * logf(real[i] * real[i] + imag[i] * imag[i]) - polar_mean[i];
        polar[POINTS + i] = atan2f(imag[i], real[i]) - polar_mean[POINTS + i];
    }
    dense(polar_whitener, 0, 2 * POINTS, 2 * POINTS, polar, whitened);
    return sum_of_squares(whitened, 2 * POINTS);
}

static void network(const float *real, const float *imag, float temperature_c, float *y)
{
    float x[4 * POINTS - 1], inner[HIDDEN], outer[HIDDEN];
    for (int i = 0; i < POINTS; i++) {
        x[i] = real[i];
        x[POINTS + i] = imag[i];
    }
    for (int i = 0; i < POINTS - 1; i++) {
        const float dx = (x[i] = real[i] - real[i + 1]) / least_step;
        const float dy = (imag[i] - imag[i + 1]) / least_step;
        const float step = sqrtf(dx * dx + dy * dy + 1.0f);
        x[2 * POINTS + i] = logf(step);
        x[3 * POINTS - 1 + i] = dy / step;
    }
    x[4 * POINTS - 2] = temperature_c;
    for (int i = 0; i < FEATURES; i++) x[i] = knee * asinhf((x[i] - centre[i]) / scale[i] / knee);
    dense(first, first_bias, HIDDEN, FEATURES, x, inner);
    silu(inner, HIDDEN);
    dense(second, second_bias, HIDDEN, HIDDEN, inner, outer);
    silu(outer, HIDDEN);
    dense(last, last_bias, LEVELS, HIDDEN, outer, y);
    dense(shortcut, y, LEVELS, FEATURES, x, y);
}
"""
_QUANTILE = """
/* Each level's probability is spread evenly to the midpoints with its neighbours. */
static float quantile(const float *p, float share)
{
    float through = 0.0f, value = levels[0];
    for (int i = 0; i < LEVELS - 1; i++) {
        through += p[i];
        const float leaving = clip(1.0f + 2.0f * (share - through) / p[i], 0.0f, 1.0f);
        const float arriving = clip(2.0f * (share - through) / p[i + 1], 0.0f, 1.0f);
        value += 0.5f * (leaving + arriving) * (levels[i + 1] - levels[i]);
    }
    return value;
}
"""
_START = """
static int estimate(const float *real, const float *imag, float temperature_c, int doubted,
    float *out)
{
    float y[LEVELS];
    const int mistaken = %s;
    const float novel = novelty(real, imag);
    doubted |= mistaken;
    network(real, imag, temperature_c, y);
"""
_VALUE = """\
    out[OUT_ESTIMATE] = clip(y[0], limits[0], limits[1]);
    out[OUT_LOW] = out[OUT_ESTIMATE] - conformal_quantile;
    out[OUT_HIGH] = out[OUT_ESTIMATE] + conformal_quantile;
"""
_CLASS = """\
    float top = y[0], total = 0.0f, run = 0.0f, best = 0.0f;
    for (int i = 1; i < LEVELS; i++) top = y[i] > top ? y[i] : top;
    for (int i = 0; i < LEVELS; i++) total += y[i] = expf(clip(y[i] - top, -80.0f, 0.0f));
    int winner = 0;
    for (int i = 0; i < LEVELS; i++) {
        y[i] = y[i] / total + 1e-10f;
        run = i && level_class[i] <= level_class[i - 1] ? run + y[i] : y[i];
        if (run > best) best = run, winner = i;
    }
    out[OUT_%s] = level_class[winner];
    out[OUT_PROBABILITY] = doubted ? doubted_share * best + doubted_rest : best;
"""
_MEDIAN = """\
    out[OUT_ESTIMATE] = quantile(y, 0.5f);
    out[OUT_LOW] = quantile(y, 0.5f - conformal_quantile);
    out[OUT_HIGH] = quantile(y, 0.5f + conformal_quantile);
"""
_STRETCH = """\
    /* Each side grows for a spectrum unlike the training ones, as far as there is room. */
    const float extra = sqrtf(sqrtf(clip(margin * margin * novel, 1.0f, 1e30f))) - 1.0f;
    const float below = out[OUT_ESTIMATE] - out[OUT_LOW], above = out[OUT_HIGH] - out[OUT_ESTIMATE];
    const float room_below = %s, room_above = %s;
    if (room_below > 0.0f) out[OUT_LOW] -= clip(extra * below, 0.0f, room_below);
    if (room_above > 0.0f) out[OUT_HIGH] += clip(extra * above, 0.0f, room_above);
"""
_ROOM_IN_LEVELS = "out[OUT_LOW] - known[0]", "known[1] - out[OUT_HIGH]"
_ROOM_IN_SPAN = "known[1] - known[0]", "known[1] - known[0]"
_WIDEN = """\
    if (doubted && out[OUT_LOW] > known[0]) out[OUT_LOW] = known[0];
    if (doubted && out[OUT_HIGH] < known[1]) out[OUT_HIGH] = known[1];
"""
_COLD_OR_HOT = " || temperature_c < range_c[0] || temperature_c > range_c[1]"


def tiny_form(
    scope: Scope,
    features: TinyFeatures,
    head: TinyHead,
    thermometer: Input | None,
    mistake_test: MistakeTest | None,
    reading: str,
    answers: Callable[[Spectra], Floats],
) -> CForm:
    """`answers` gives Python's values of the outputs and then the flag, to check the C against."""
    target = scope.target
    name, close = target.name, _TOLERANCE * float(np.ptp(target.levels))
    about = [f"A state_tiny model of {name}.", reading]
    interval = [
        COutput("ESTIMATE", f"the estimate of {name}", close, 1e-6),
        COutput("LOW", "the low end of its 90% interval", close, 1e-6),
        COutput("HIGH", "the high end", close, 1e-6),
    ]
    probability = COutput("PROBABILITY", "that class's probability", 2e-3)
    start = _MISTAKES + _START % "is_mistaken(real, imag)" if mistake_test else _START % "0"
    room = _ROOM_IN_LEVELS if target.discrete else _ROOM_IN_SPAN
    widen = _STRETCH % room + _WIDEN if scope.stretches else _WIDEN
    if target.names:
        outputs = [COutput("ESTIMATE", f"the number of the likeliest {name}"), probability]
        code = start + _CLASS % "ESTIMATE"
    elif target.discrete:
        outputs = [*interval, COutput("CLASS", "the likeliest class", 0, 1e-6), probability]
        code = _QUANTILE + start + _CLASS % "CLASS" + _MEDIAN + widen
    else:
        outputs, code = interval, start + _VALUE + widen
    code += f"    return mistaken || novel > 1.0f{_COLD_OR_HOT * bool(thermometer)};\n}}\n"

    weights = features.state_dict() | head.state_dict()
    tables: dict[str, Any] = {
        "FEATURES": len(features.centre),
        "HIDDEN": len(head.first),
        "LEVELS": len(head.last),
        "knee": KNEE,
        "margin": MARGIN,
        "known": target.levels[[0, -1]],
        "level_class": target.class_of(target.levels),
        "doubted_share": DOUBTED_SHARE,
        "doubted_rest": (1 - DOUBTED_SHARE) / max(len(target.classes), 1),
        "range_c": [thermometer.low, thermometer.high] if thermometer else [],
        "polar_mean": scope.novelty.mean,
        "polar_whitener": scope.novelty.whitener.T / scope.novelty.threshold,
    } | {key: tensor.numpy() for key, tensor in weights.items()}
    if mistake_test:
        tables |= _mistake_tables(mistake_test)

    typical_c = float(np.mean(tables["range_c"])) if thermometer else None
    parts = tuple(about), scope.grid_hz, tuple(outputs), tables, _SHARED + code, answers
    return CForm(*parts, scope.typical_ohm(), typical_c)


def _mistake_tables(test: MistakeTest) -> dict[str, Any]:
    return {
        "MISTAKES": len(MISTAKES),
        "undo_real": [float(mistake.factor.real) for mistake in MISTAKES],
        "undo_imag": [float(mistake.factor.imag) for mistake in MISTAKES],
        "undo_conjugates": np.array([mistake.conjugates for mistake in MISTAKES], dtype=np.int8),
        "undo_reverses": np.array([mistake.reverses for mistake in MISTAKES], dtype=np.int8),
        "mistake_margins": test.margins,
        "logs_knee": test.knee_ohm,
        "logs_mean": test.mean,
        "logs_whitener": test.whitener.T,
    }
