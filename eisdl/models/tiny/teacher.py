"""What a network learns from: measured spectra, and variants that a teacher labels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor
from torch import Tensor

from eisdl.models.tiny.choice import Columns
from eisdl.models.tiny.network import TinyFeatures
from eisdl.models.tiny.quick import Study, kernel_regression
from eisdl.spectra import Complexes, Floats
from eisdl.supervised.torch_model import as_tensors
from eisdl.training.splits import Rows

EXAMPLES = 6144
MEASURED_SHARE = 0.3
# At variation 1, a variant moves by this share of the difference between two other spectra.
MOVE = 0.3
# Differences within a level are small, and a new cell's are as large as the known ones.
MOVE_WITHIN_LEVEL = 0.7
TEACHER_ROWS = 1500


@dataclass(frozen=True)
class Noise:
    """The chip's standard deviation on Z′ and on Z″: a fixed part, and a share of |Z|."""

    ohm: float = 0.0
    relative: float = 0.0

    def added(self, z_ohm: Complexes, rng: np.random.Generator) -> Complexes:
        if not self.ohm and not self.relative:
            return z_ohm
        real, imag = rng.normal(size=(2, *z_ohm.shape))
        return z_ohm + np.hypot(self.ohm, self.relative * np.abs(z_ohm)) * (real + 1j * imag)


@dataclass(frozen=True, eq=False)
class Teacher:
    """`clean_ohm` is `study.z_ohm` without the chip's noise, which each example gets afresh."""

    study: Study
    clean_ohm: Complexes
    columns: Columns
    features: TinyFeatures
    noise: Noise
    variation: float
    augment: Callable[..., tuple[Tensor, Tensor]] | None = None

    def draw(self, rows: Rows, trees: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Features (EXAMPLES, D) and labels, made from these rows alone.

        A variant is Za (Zb / Zc)^ε for three spectra and a random ε. With set levels, b and c share
        one, and the variant keeps a's. Otherwise its label comes from the teachers.
        """
        study, clean = self.study, self.clean_ohm
        a, b, c = rng.choice(rows, (3, EXAMPLES))
        if study.target.discrete:
            ranked = rows[np.argsort(study.values[rows], kind="stable")]
            levels, own = study.values[ranked], study.values[b]
            c = ranked[rng.integers(levels.searchsorted(own), levels.searchsorted(own, "right"))]
        size = self.variation * (MOVE_WITHIN_LEVEL if study.target.discrete else MOVE)
        moved = (rng.random(EXAMPLES) > MEASURED_SHARE) & (size > 0)
        move = (moved * size * rng.normal(size=EXAMPLES))[:, None]
        warm = study.temperature_c
        temperature_c = warm[a] + move * (warm[b] - warm[c])

        def varied(columns: Columns) -> Complexes:
            z_ohm = clean[:, list(columns)]
            return z_ohm[a] * np.exp(move * np.log(z_ohm[b] / z_ohm[c]))

        x = self.features.of(self.noise.added(varied(self.columns), rng), temperature_c)
        shown = x
        if self.augment is not None:
            z_ohm = varied(tuple(range(clean.shape[1])))
            real, imag = self.augment(*as_tensors(z_ohm, study.grid_hz))
            z_ohm = (real.numpy() + 1j * imag.numpy().astype(float))[:, list(self.columns)]
            shown = self.features.of(self.noise.added(z_ohm, rng), temperature_c)
        if study.target.discrete or not size:
            return shown, study.values[a]
        rows = rows[:TEACHER_ROWS]
        known = self.features.of(study.z_ohm[rows][:, list(self.columns)], warm[rows])
        taught = kernel_regression(known, study.values[rows], x)
        # Trees on the whole sweep know more, but very few frequencies cannot follow them.
        if share := 1 - min(2 / len(self.columns), 1) ** 2:
            given = clean[rows][:, list(study.sweep)], warm[rows]
            wide = TinyFeatures.learn(*given)
            forest = ExtraTreesRegressor(trees, max_features=0.33, random_state=rng.integers(2**31))
            forest.fit(wide.of(*given), study.values[rows])
            taught += share * (forest.predict(wide.of(varied(study.sweep), temperature_c)) - taught)
        return shown, np.where(moved, taught, study.values[a])
