"""Resumable training runs and Markdown tables, for the other scripts."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from eisdl.errors import EisdlError


@dataclass
class Work:
    """Where results go, how many seeds to train, and the leaderboard's selection."""

    out: Path
    seeds: int = 1
    models: Sequence[str] | None = None
    data: Sequence[str] | None = None
    faults: list[str] = field(default_factory=list)

    def runs(self, name: str, overrides: Sequence[str], *, wanted: bool = True) -> pd.DataFrame:
        """Train the seeds that OUT/runs/`name` lacks. A row of metrics for each finished seed."""
        root = self.out / "runs" / name
        for seed in range(self.seeds if wanted else 0):
            if _record(folder := root / f"seed{seed}").get("status") != "finished":
                self._train(folder, [*overrides, f"seed={seed}", "logger=csv"])
        rows = [
            json.loads((folder / "metrics.json").read_bytes()) | {"seconds": record["seconds"]}
            for folder in sorted(root.glob("seed*"))
            if (record := _record(folder)).get("status") == "finished"
        ]
        return pd.DataFrame(rows)

    def _train(self, folder: Path, overrides: list[str]) -> None:
        from eisdl.launch.overrides import quoted
        from eisdl.launch.train import train

        print("Training", *overrides, flush=True)
        try:
            train([*overrides, quoted("hydra.run.dir", folder.resolve()), "resume=true"])
        except EisdlError as error:
            self.faults.append(f"{folder}: {error}")


def on_benchmark(model: str, benchmark: str) -> list[str]:
    """The overrides of one job of the leaderboard, as a run of its own."""
    return ["experiment=leaderboard", "hydra.mode=RUN", f"model={model}", f"benchmark={benchmark}"]


def _record(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    return json.loads(path.read_bytes()) if path.is_file() else {}


def over_seeds(runs: pd.DataFrame, metric: str, digits: int = 1) -> str:
    """The mean, with the standard deviation if the seeds differ."""
    if metric not in runs:
        return ""
    mean, spread = runs[metric].mean(), runs[metric].std()
    return f"{mean:.{digits}f}" + (f" ± {spread:.{digits}f}" if spread >= 0.5 * 10**-digits else "")


def table(rows: Iterable[Mapping[str, object]]) -> str:
    """Markdown, with floats to one decimal."""
    frame = pd.DataFrame(rows, dtype=object).fillna("")
    if frame.empty:
        return "No run has finished."
    cells = frame.map(lambda value: f"{value:.1f}" if isinstance(value, float) else str(value))
    lines = [list(frame), ["---"] * frame.shape[1], *cells.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def section(title: str, *paragraphs: str) -> str:
    return "\n\n".join([f"## {title}", *paragraphs]) + "\n"
