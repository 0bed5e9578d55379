"""Numbers and users' text as C source, and the templates of the two exported files."""

import re
import textwrap
from string import Template

import numpy as np
from numpy.typing import ArrayLike

MARK = "/* Written by eisdl export."
# Stands in both files until their hash is known. `inert` and `string` never give an @.
FINGERPRINT = "@FINGERPRINT@"

HEADER = Template("""\
$mark Export again to change it.
 *
$about
 *
 * C99 in float32. It allocates nothing, keeps no state and needs only libm.
 */
#if defined(${PREFIX}_EXPORTED_H) && ${PREFIX}_FINGERPRINT != 0x$fingerprint
#error "Two models have the prefix $prefix. Export one of them again with another --prefix."
#endif
#ifndef ${PREFIX}_EXPORTED_H
#define ${PREFIX}_EXPORTED_H

/* A hash of this export. Calls go by names that carry it, so another model's code cannot link. */
#define ${PREFIX}_FINGERPRINT 0x$fingerprint

#ifdef __cplusplus
extern "C" {
#endif

/* The length of ${prefix}_frequency_hz, z_real_ohm and z_imag_ohm. */
#define ${PREFIX}_POINTS $points
/* The length of out. */
#define ${PREFIX}_OUTPUTS $length

$indices
$classes
/* Where to measure, in ascending order. Nothing is interpolated. */
extern const float ${prefix}_frequency_hz[${PREFIX}_POINTS];

/* z_imag_ohm is negative where the cell is capacitive. $temperature
 *
 * A NaN, an infinity or a zero in the impedance sets the flag, and makes every other output NaN.
 * A zero in z_imag_ohm may be a curve's rounded crossing of the axis: if the spectrum is otherwise
 * in range it is answered, still with the flag, and with any interval at its widest.
 */
void ${prefix}_predict(const float *z_real_ohm, const float *z_imag_ohm, float temperature_c,
    float *out);
$addition
/* Runs the test vectors, whose answers came from Python. Returns how many fail: 0 in a good build.
 * Define ${PREFIX}_NO_SELF_TEST, or link with --gc-sections, to leave them out. */
int ${prefix}_self_test(void);

/* If the linker misses these, it was given another export than this header's. */
void ${prefix}_predict_$fingerprint(const float *, const float *, float, float *);
int ${prefix}_self_test_$fingerprint(void);
#define ${prefix}_predict ${prefix}_predict_$fingerprint
#define ${prefix}_self_test ${prefix}_self_test_$fingerprint

#ifdef __cplusplus
}
#endif

#endif
""")

SOURCE = Template("""\
$mark $header describes it. */
#include "$header"

#include <math.h>
#include <stdint.h>

#if ${PREFIX}_FINGERPRINT != 0x$fingerprint
#error "$header is from another export than this file. Export both again."
#endif
/* The plain names remain for callers that have no header, such as other languages. */
#undef ${prefix}_predict
#undef ${prefix}_self_test

enum { POINTS = $points, $enumerators };

const float ${prefix}_frequency_hz[POINTS] = $frequencies;
$class_names
$tables

/* Tests on the bits survive -ffast-math, which takes isnan to be false. */
typedef union { float value; uint32_t bits; } Word;

static int binary_exponent(float x)
{
    volatile Word word;
    word.value = x;
    return (int)(word.bits >> 23 & 255u) - 127;
}

static float not_a_number(void)
{
    volatile Word word;
    word.bits = 0x7fc00000u;
    return word.value;
}
$helpers
$code
void ${prefix}_predict(const float *z_real_ohm, const float *z_imag_ohm, float temperature_c,
    float *out)
{
    /* Outside 2^-50 to 2^50 a value counts as zero or infinite: its square would be. */
    int broken = $broken, zero = 0, unusual = 0;
    for (int i = 0; i < POINTS; i++) {
        const int real = binary_exponent(z_real_ohm[i]), imag = binary_exponent(z_imag_ohm[i]);
        broken |= real < -50 || real > 50 || imag > 50;
        zero |= imag < -50;
    }
    if (!broken) {
        unusual = estimate(z_real_ohm, z_imag_ohm, temperature_c, zero, out);
        broken = zero && unusual;
        for (int i = 0; i < OUT_FLAG; i++) broken |= binary_exponent(out[i]) == 128;
    }
    for (int i = 0; broken && i < OUT_FLAG; i++) out[i] = not_a_number();
    out[OUT_FLAG] = broken || zero || unusual ? 1.0f : 0.0f;
}

void ${prefix}_predict_$fingerprint(const float *real, const float *imag, float celsius, float *out)
{
    ${prefix}_predict(real, imag, celsius, out);
}

#ifndef ${PREFIX}_NO_SELF_TEST
/* The vectors are made up around a typical spectrum, and hold no measured one. */
$vectors

int ${prefix}_self_test(void)
{
    float out[OUT_FLAG + 1], spoiled[POINTS];
    int failures = 0;
    for (int v = 0; v < $vector_count; v++) {
        int wrong = 0;
        ${prefix}_predict(test_real + v * POINTS, test_imag + v * POINTS, test_celsius[v], out);
        for (int i = 0; i <= OUT_FLAG; i++) {
            const int at = v * (OUT_FLAG + 1) + i;
            wrong |= binary_exponent(out[i]) == 128;
            wrong |= fabsf(out[i] - test_out[at]) > test_tolerance[at];
        }
        failures += wrong;
    }
    for (int v = 0; v < 2; v++) {
        for (int i = 0; i < POINTS; i++) spoiled[i] = i ? test_real[i] : v ? not_a_number() : 0.0f;
        ${prefix}_predict(spoiled, test_imag, test_celsius[0], out);
        failures += out[OUT_FLAG] < 0.5f || binary_exponent(out[0]) != 128;
    }
$more_tests    return failures;
}

int ${prefix}_self_test_$fingerprint(void)
{
    return ${prefix}_self_test();
}
#endif
""")

# Each may call those above it. Only the ones in use are written, or -Wall would complain.
HELPERS = {
    "clip": """
static float clip(float x, float low, float high)
{
    return x < low ? low : x > high ? high : x;
}
""",
    "silu": """
static void silu(float *x, int count)
{
    for (int i = 0; i < count; i++) x[i] /= 1.0f + expf(clip(-x[i], -80.0f, 80.0f));
}
""",
    "dense": """
/* y = weights x + bias. The bias may be 0 for none, or y itself. */
static void dense(const float *weights, const float *bias, int rows, int columns, const float *x,
    float *y)
{
    for (int row = 0; row < rows; row++) {
        float sum = 0.0f;
        for (int i = 0; i < columns; i++) sum += *weights++ * x[i];
        y[row] = bias ? sum + bias[row] : sum;
    }
}
""",
    "average": """
/* Differences from the first value keep more digits than a plain sum would. */
static float average(const float *x, int count)
{
    float sum = 0.0f;
    for (int i = 0; i < count; i++) sum += x[i] - x[0];
    return x[0] + sum / (float)count;
}
""",
    "cosine_means": """
/* y[k] is the mean of x cos(k theta). Chebyshev's recurrence gives each cosine from cos(theta). */
static void cosine_means(const float *cosine, const float *x, int count, int terms, float *y)
{
    for (int k = 0; k < terms; k++) y[k] = 0.0f;
    for (int i = 0; i < count; i++) {
        float now = x[i] / (float)count, before = now * cosine[i];
        for (int k = 0; k < terms; k++) {
            const float next = 2.0f * cosine[i] * now - before;
            y[k] += now;
            before = now;
            now = next;
        }
    }
}
""",
    "one_hot": """
static void one_hot(const float *x, int count, float *y)
{
    int largest = 0;
    for (int i = 1; i < count; i++) largest = x[i] > x[largest] ? i : largest;
    for (int i = 0; i < count; i++) y[i] = i == largest ? 1.0f : 0.0f;
}
""",
    "pick_row": """
/* The row of x at which `chosen` is 1. */
static void pick_row(const float *x, const float *chosen, int rows, int columns, float *y)
{
    int row = 0;
    while (row + 1 < rows && chosen[row] < 0.5f) row++;
    for (int i = 0; i < columns; i++) y[i] = x[row * columns + i];
}
""",
    "sum_of_squares": """
static float sum_of_squares(const float *x, int count)
{
    float sum = 0.0f;
    for (int i = 0; i < count; i++) sum += x[i] * x[i];
    return sum;
}
""",
}


def literal(value: float) -> str:
    """The shortest text of the nearest finite float32."""
    if np.isnan(value):
        raise ValueError("it holds a NaN")
    single = np.float32(np.clip(value, -3e38, 3e38) if abs(value) > 2e-38 else 0)
    text = str(single)
    return f"{text}f" if set(text) & set(".e") else f"{text}.0f"


def braces(values: ArrayLike) -> str:
    flat = np.ravel(values)
    items = ", ".join(map(str, flat) if flat.dtype == np.int8 else map(literal, flat.tolist()))
    lines = textwrap.wrap(items, 96, break_on_hyphens=False)
    return f"{{{items}}}" if len(items) < 50 else "{\n    " + "\n    ".join(lines) + "\n}"


def constant(name: str, values: ArrayLike) -> str:
    """A Python int becomes an enumerator, another number a float, and an array flat in C order."""
    if type(values) is int:
        return f"enum {{ {name} = {values} }};"
    array = np.asarray(values)
    if not array.ndim:
        return f"static const float {name} = {literal(float(array))};"
    kind = "signed char" if array.dtype == np.int8 else "float"
    return f"static const {kind} {name}[{array.size}] = {braces(array)};"


def inert(text: str) -> str:
    """Text that cannot end a comment or continue its line: no * / \\ ? or control character.

    Those, and all that is not ASCII, are given by code point, as in {U+597D}.
    """
    unsafe = r"[^A-Za-z0-9 _.,:;()\[\]%+=|^'<>-]"
    return re.sub(unsafe, lambda found: f"{{U+{ord(found[0]):04X}}}", text)


def string(text: str) -> str:
    """A string literal of the text in UTF-8. Octal escapes end after three digits; hex do not."""
    plain = re.compile(r"[A-Za-z0-9 _.,:()%+=<>-]")
    utf8 = text.encode(errors="backslashreplace")
    return '"' + "".join(chr(b) if plain.match(chr(b)) else f"\\{b:03o}" for b in utf8) + '"'


def uses(code: str, name: str) -> bool:
    return bool(re.search(rf"\b{name}\b", re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)))
