"""The writer of C over vectors, against NumPy on the same expression."""

import subprocess

import numpy as np
import pytest

from eisdl.saving import c_host, c_vectors
from eisdl.saving.c_text import HELPERS, constant, uses

CC = c_host.compiler()
MAIN = """
int main(void)
{
    float out[6];
    f(x, out);
    for (int i = 0; i < 6; i++) printf("%.9g ", (double)out[i]);
    return 0;
}
"""


def tangle(xp, x, seed):
    """Random steps that read earlier results again, so that arrays must not be reused too soon."""
    rng = np.random.default_rng(seed)
    results = [x]
    for _ in range(40):
        a, b = (results[index] for index in rng.integers(len(results), size=2))
        matrix = rng.normal(size=(12, 6)).astype(np.float32) / 4
        steps = [
            xp.tanh(a * b),
            (1 - a).clip(-1, None) / (2 + b * b),
            a - b.mean(axis=-1, keepdims=True),
            xp.concatenate([a, b], axis=-1) @ matrix,
            xp.where(matrix[0] > 0, a[..., rng.permutation(6)], matrix[1] * b),
        ]
        results.append(steps[rng.integers(len(steps))])
    return sum(results[-20:])


@pytest.mark.skipif(not CC, reason="needs a C compiler")
@pytest.mark.parametrize("seed", range(5))
def test_the_c_gives_what_numpy_gives(seed, tmp_path):
    x = np.linspace(-1, 1.5, 6, dtype=np.float32)
    result = tangle(c_vectors, c_vectors.given("x", 6), seed)
    tables, code = c_vectors.write_function("void f(const float *x, float *out)", result, {})
    lines = ["#include <math.h>", "#include <stdio.h>"]
    lines += [constant(name, table) for name, table in (tables | {"x": x}).items()]
    lines += [text for name, text in HELPERS.items() if uses(code, name)]
    (tmp_path / "f.c").write_text("\n".join([*lines, code, MAIN]))
    subprocess.run([CC, "f.c", "-lm", "-o", "f"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "f"], capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(np.array(printed.split(), float), tangle(np, x, seed), atol=1e-4)
