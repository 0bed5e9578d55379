"""Ways to choose frequencies from a measured grid, within a band and a measuring time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from eisdl.errors import EisdlError
from eisdl.spectra import GRID_TOLERANCE, Floats

# Ascending positions in the grid.
Columns = tuple[int, ...]

USUAL_COUNT = 4
# More add little, and these still fit in 32 kB of flash.
MOST_IN_TIME = 12
# Neighbours on a dense sweep say the same, and each candidate costs a cross-validation a round.
CANDIDATES = 24
# In a larger set, the later choices make up for a poor early one.
MOST_SWAPPED = 4


@dataclass(frozen=True, eq=False)
class Menu:
    """Choose `count` of `candidates`, whose `seconds_each` add up to at most `seconds`."""

    grid_hz: Floats
    seconds_each: Floats
    candidates: Columns
    count: int
    seconds: float

    @classmethod
    def of(
        cls,
        grid_hz: Floats,
        periods: float,
        count: int | None = None,
        seconds: float | None = None,
        band_hz: list[float] | None = None,
    ) -> Self:
        """With no `count`: as many as fit in `seconds`, or with neither, four."""
        low, high = band_hz or (0, np.inf)
        each, limit = periods / grid_hz, (seconds or np.inf) * (1 + 1e-9)
        inside = (grid_hz >= low * (1 - GRID_TOLERANCE)) & (grid_hz <= high * (1 + GRID_TOLERANCE))
        allowed = np.flatnonzero(inside & (each <= limit))

        def most(columns: Iterable[int]) -> int:
            return int((np.sort(each[list(columns)]).cumsum() <= limit).sum())

        if most(allowed) < (count or 1):
            rules = [f"lie in model.band_hz={band_hz}"] * bool(band_hz)
            rules += [f"fit in model.seconds={seconds} at {periods:g} periods each"] * bool(seconds)
            fault = f", of which {most(allowed)} {' and '.join(rules)}" if rules else ""
            raise EisdlError(
                f"The spectra have {len(grid_hz)} frequencies from {grid_hz[0]:g} to "
                f"{grid_hz[-1]:g} Hz{fault}, but the model needs {count or 1}. "
                "Lower model.frequencies, or allow more."
            )
        few = allowed[list(spread(len(allowed), max(CANDIDATES, 2 * (count or 0))))]
        count = count or min(most(few), MOST_IN_TIME if seconds else USUAL_COUNT)
        candidates = few if most(few) >= count else allowed
        return cls(grid_hz, each, tuple(candidates.tolist()), count, limit)

    def time_s(self, columns: Iterable[int]) -> float:
        return float(self.seconds_each[list(columns)].sum())

    def extensions(self, chosen: Columns) -> list[Columns]:
        """`chosen` with one more, in each way that leaves time for the quickest of the rest."""
        free = [column for column in self.candidates if column not in chosen]
        options = []
        for column in free:
            rest = [other for other in free[::-1] if other != column]
            if self.time_s([*chosen, column, *rest][: self.count]) <= self.seconds:
                options.append(tuple(sorted((*chosen, column))))
        return options

    def greedy(self, cost: Callable[[Columns], float]) -> Columns:
        """Forward selection, then one chance for each choice to be swapped for another."""
        chosen: Columns = ()
        for _ in range(self.count):
            chosen = min(self.extensions(chosen), key=cost)
        for column in chosen if self.count <= MOST_SWAPPED else ():
            chosen = min(self.extensions(tuple(c for c in chosen if c != column)), key=cost)
        return chosen

    def log_spaced(self) -> Columns:
        """Nearest to even steps in log frequency, from as low as the time allows to the top."""
        logs = np.log(self.grid_hz)
        for first in range(len(self.candidates) - self.count + 1):
            free = list(self.candidates[first:])
            low, high = logs[free[0]], logs[free[-1]]
            wanted = np.linspace(low, high, self.count) if self.count > 1 else [(low + high) / 2]
            chosen = [free.pop(int(np.abs(logs[free] - one).argmin())) for one in wanted]
            if self.time_s(chosen) <= self.seconds:
                break
        return tuple(sorted(chosen))

    def random(self, rng: np.random.Generator) -> Columns:
        chosen: Columns = ()
        for _ in range(self.count):
            options = self.extensions(chosen)
            chosen = options[rng.integers(len(options))]
        return chosen


def spread(points: int, most: int) -> Columns:
    """At most this many positions of `points`, evenly spaced and with both ends."""
    return tuple(np.linspace(0, points - 1, min(points, most)).round().astype(int).tolist())
