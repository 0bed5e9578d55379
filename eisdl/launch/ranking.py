"""The results of a sweep, read from its job folders and ranked."""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from eisdl.launch.folder import job_records
from eisdl.launch.overrides import command
from eisdl.runtime.terminal import shell_line, short_path

_SHOWN_ROWS = 30
_TASK_KEYS = ("data", "target", "split")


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

    @cached_property
    def task(self) -> dict[str, str | None]:
        """The data's name and the target. A job that failed early has neither."""
        if "data" not in self.record:
            return {"data": None, "target": None}
        config = yaml.safe_load((self.folder / "config.yaml").read_bytes())
        return {"data": self.record["data"]["name"], "target": config.get("target")}

    @property
    def ranking_group(self) -> tuple[str, ...]:
        """What jobs must share to be ranked together. One name may stand for other data."""
        fingerprint = self.record.get("data", {}).get("sha256")
        split = sorted(x for x in self.settings.items() if x[0].lstrip("+").startswith("split."))
        return (*map(str, self.task.values()), str(fingerprint), str(split), self.metric)


def read_results(sweep: Path) -> dict[int, Result]:
    results = {}
    for folder, record in job_records(sweep).items():
        finished = record["status"] == "finished"
        metrics = json.loads((folder / "metrics.json").read_bytes()) if finished else {}
        results[record["job"]] = Result(folder, record, metrics)
    return dict(sorted(results.items()))


def ranked(results: list[Result], sweep: Path) -> pd.DataFrame:
    """A row a job, best first within each dataset, target and objective."""

    def order(result: Result) -> tuple[bool, tuple[str, ...], float]:
        if result.value is None:
            return True, (), 0.0
        maximize = result.record["objective"]["direction"] == "maximize"
        return False, result.ranking_group, -result.value if maximize else result.value

    varied = _varied(results)
    counts: Counter[tuple[str, ...]] = Counter()
    rows = []
    for result in sorted(results, key=order):
        counts[result.ranking_group] += 1
        status = result.record["status"]
        settings = result.task | result.settings
        rows.append(
            {
                "rank": None if result.value is None else counts[result.ranking_group],
                "job": result.folder.relative_to(sweep).as_posix(),
                "status": "unfinished" if status == "running" else status,
                **{key: settings.get(key) for key in varied},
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


def describe(table: pd.DataFrame, results: list[Result], sweep: Path) -> list[str]:
    """The closing lines. They leave out test metrics, which must not guide the choice."""
    objectives = [name for name in table["objective"].unique() if name in table]
    # Every ranking gets its share of the rows.
    rows_each = max(_SHOWN_ROWS // max((table["rank"] == 1).sum(), 1), 1)
    shown = table if len(table) <= _SHOWN_ROWS else table[table["rank"].fillna(0) <= rows_each]
    shown = shown[["rank", "job", *_varied(results), *objectives, "status"]].head(_SHOWN_ROWS)
    cells = shown.astype(object).map(
        lambda x: "-" if pd.isna(x) else f"{x:.5g}" if isinstance(x, float) else x
    )
    lines = ["", cells.to_string(index=False), ""]
    if any(result.record.get("data", {}).get("simulated") for result in results):
        every = all(r.record["data"]["simulated"] for r in results if "data" in r.record)
        lines.append(f"{'These' if every else 'Some of these'} figures are on simulated data.")
    for row in table[table["error"].notna()].itertuples():
        lines.append(f"Job {row.job} failed: {row.error}")
    task_keys = [key for key in _varied(results) if key.lstrip("+").split(".")[0] in _TASK_KEYS]
    for row in table[table["rank"] == 1].to_dict("records"):
        task = " ".join(f"{key}={row[key]}" for key in task_keys if pd.notna(row[key]))
        best = f"Job {row['job']} has the best {row['objective']}{f' for {task}' if task else ''}"
        lines += [f"{best}. To rerun it:", f"  {row['command']}"]
    if sum("test_mae" in result.metrics for result in results) > 1:
        compare = ["eisdl", "compare", str(short_path(sweep)), "--report", "compare.html"]
        lines += ["To see whether a lead holds on the test cells:", f"  {shell_line(compare)}"]
    return lines


def _varied(results: list[Result]) -> list[str]:
    """The overrides that differ, and the data and target if a model or benchmark varies them."""
    keys = dict.fromkeys(key for result in results for key in result.settings)
    typed = [key for key in keys if len({result.settings.get(key) for result in results}) > 1]
    tasks = [result.task for result in results if "data" in result.record]
    implied = [key for key in ("data", "target") if len({task[key] for task in tasks}) > 1]
    return list(dict.fromkeys([*typed, *implied]))
