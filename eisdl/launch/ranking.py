"""The results of a sweep, read from its job folders and ranked."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from eisdl.launch.folder import job_records
from eisdl.launch.overrides import command

_SHOWN_ROWS = 30


@dataclass(frozen=True)
class Result:
    folder: Path
    record: dict[str, Any]
    metrics: dict[str, Any]

    @property
    def metric(self) -> str:
        return str((self.record.get("objective") or {}).get("metric", ""))

    @property
    def value(self) -> float | None:
        return self.metrics.get(self.metric)

    @property
    def settings(self) -> dict[str, str]:
        return dict(line.partition("=")[::2] for line in self.record["overrides"])


def read_results(sweep: Path) -> dict[int, Result]:
    results = {}
    for folder, record in job_records(sweep).items():
        finished = record["status"] == "finished"
        metrics = json.loads((folder / "metrics.json").read_bytes()) if finished else {}
        results[record["job"]] = Result(folder, record, metrics)
    return dict(sorted(results.items()))


def ranked(results: list[Result], sweep: Path) -> pd.DataFrame:
    """A row a job, best first. Jobs with different objectives are ranked apart."""

    def order(result: Result) -> tuple[bool, str, float]:
        if result.value is None:
            return True, "", 0.0
        maximize = result.record["objective"]["direction"] == "maximize"
        return False, result.metric, -result.value if maximize else result.value

    varied = _varied(results)
    counts: dict[str, int] = {}
    rows = []
    for result in sorted(results, key=order):
        counts[result.metric] = counts.get(result.metric, 0) + 1
        status = result.record["status"]
        rows.append(
            {
                "rank": None if result.value is None else counts[result.metric],
                "job": result.folder.relative_to(sweep).as_posix(),
                "status": "unfinished" if status == "running" else status,
                **{key: result.settings.get(key) for key in varied},
                "objective": result.metric,
                **result.metrics,
                "error": result.record.get("error"),
                "command": command(
                    result.record["overrides"],
                    result.record["config_dir"],
                    result.record.get("in_memory", ()),
                ),
            }
        )
    return pd.DataFrame(rows).astype({"rank": "Int64"})


def describe(table: pd.DataFrame, results: list[Result]) -> list[str]:
    """The closing lines. They leave out test metrics, which must not guide the choice."""
    objectives = [name for name in table["objective"].unique() if name in table]
    shown = table[["rank", "job", *_varied(results), *objectives, "status"]].head(_SHOWN_ROWS)
    cells = shown.astype(object).map(
        lambda x: "-" if pd.isna(x) else f"{x:.5g}" if isinstance(x, float) else x
    )
    lines = ["", cells.to_string(index=False), ""]
    if any(result.record.get("data", {}).get("simulated") for result in results):
        every = all(r.record["data"]["simulated"] for r in results if "data" in r.record)
        lines.append(f"{'These' if every else 'Some of these'} figures are on simulated data.")
    for row in table[table["error"].notna()].itertuples():
        lines.append(f"Job {row.job} failed: {row.error}")
    for row in table[table["rank"] == 1].itertuples():
        lines += [f"Job {row.job} has the best {row.objective}. To rerun it:", f"  {row.command}"]
    return lines


def _varied(results: list[Result]) -> list[str]:
    keys = dict.fromkeys(key for result in results for key in result.settings)
    return [key for key in keys if len({result.settings.get(key) for result in results}) > 1]
