"""Counting and naming the bad fits of a table, which may come in parts."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

_MOST_NAMED = 10


def flagged(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The rows that are misfits, and those that fail Lin-KK. Other models' tables have neither."""
    if not {"residual_pct", "misfit", "lin_kk"} <= set(table):
        return {}
    return {
        "misfit": table["misfit"].to_numpy(bool),
        "lin_kk": table["lin_kk"].eq("fail").to_numpy(bool),
    }


@dataclass
class Tally:
    spectra: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    names: dict[str, list[str]] = field(default_factory=dict)

    def add(self, table: pd.DataFrame) -> "Tally":
        self.spectra += len(table)
        for flag, marked in flagged(table).items():
            rows, names = np.flatnonzero(marked), self.names.setdefault(flag, [])
            self.counts[flag] = self.counts.get(flag, 0) + len(rows)
            names += map(str, table["spectrum"].iloc[rows[: _MOST_NAMED - len(names)]])
        return self

    def lines(self) -> list[str]:
        """A sentence for each kind of fault that there is."""
        heads = {
            "misfit": "Misfits, far above their own Lin-KK residual",
            "lin_kk": "Spectra that fail Lin-KK, whose parameters are not to be trusted",
        }
        lines = []
        for flag, count in self.counts.items():
            if count:
                names, rest = ", ".join(self.names[flag]), count - len(self.names[flag])
                more = f" and {rest:,} more; see the column {flag}" if rest else ""
                lines.append(f"{heads[flag]}: {count:,} of {self.spectra:,} ({names}{more}).")
        return lines
