import logging

import numpy as np
import pytest

from eisdl.readers import read


class Cell:
    """A battery's spectrum in closed form: inductive at the top, then an arc and diffusion."""

    f = np.geomspace(1e4, 0.1, 16)

    def at(self, f, r1=0.03):
        s = 2j * np.pi * np.asarray(f)
        return 0.02 + 1e-7 * s + r1 / (1 + s * r1 * 0.5) + 0.004 / np.sqrt(s)

    @property
    def z(self):
        return self.at(self.f)

    def rows(self, template, f=None, r1=0.03):
        """A line a point. `template` is a function of f and z, or a format with these fields."""
        f = self.f if f is None else np.asarray(f)
        lines = []
        for i, (hz, z) in enumerate(zip(f.tolist(), self.at(f, r1).tolist(), strict=True)):
            deg, rad = np.angle(z, deg=True), np.angle(z)
            fields = {"i": i, "f": hz, "re": z.real, "im": z.imag, "nim": -z.imag, "mod": abs(z)}
            fields |= {"deg": deg, "ndeg": -deg, "rad": rad}
            lines.append(template(hz, z) if callable(template) else template.format(**fields))
        return "".join(line + "\n" for line in lines)

    def check(self, spectra, count=1, rtol=1e-9):
        assert len(spectra) == count
        for row in range(count):
            f, z = spectra.points(row)
            np.testing.assert_allclose(f, self.f, rtol=rtol)
            np.testing.assert_allclose(z, self.z, rtol=rtol)


@pytest.fixture(scope="session")
def cell():
    return Cell()


@pytest.fixture
def put(tmp_path):
    def write(content, name="a.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def load(put, caplog):
    caplog.set_level(logging.WARNING, logger="eisdl")
    return lambda content, **options: read(put(content), **options)
