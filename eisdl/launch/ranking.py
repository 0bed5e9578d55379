"""The results of a sweep, read from its job folders and ranked."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean, stdev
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

    @property
    def setting(self) -> tuple[str, ...]:
        """The overrides but for the seed."""
        return tuple(line for line in self.record["overrides"] if not line.startswith("seed="))

    @cached_property
    def task(self) -> dict[str, str | None]:
        """The data's name and the target. A job that failed early has neither."""
        if "data" not in self.record:
            return {"data": None, "target": None}
        config = yaml.safe_load((self.folder / "config.yaml").read_bytes())
        target = config.get("target")
        target = f"[{','.join(map(str, target))}]" if isinstance(target, list) else target
        return {"data": self.record["data"]["name"], "target": target}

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
    """A row a job, best first within each dataset, target and objective.

    Jobs that differ only in their seed are one setting. They share the rank of their mean, which
    comes after all the others' if a seed has failed.
    """
    by_setting: dict[tuple[str, ...], list[Result]] = {}
    for result in results:
        by_setting.setdefault(result.setting, []).append(result)
    values = {key: [r.value for r in own if r.value is not None] for key, own in by_setting.items()}

    def order(result: Result) -> tuple[Any, ...]:
        if result.value is None:
            return (True,)
        own = values[result.setting]
        sign = -1 if result.record["objective"]["direction"] == "maximize" else 1
        has_failed = len(own) < len(by_setting[result.setting])
        mean, value = sign * fmean(own), sign * result.value
        return False, result.ranking_group, has_failed, mean, result.setting, value

    varied = _varied(results)
    ranks: dict[tuple[str, ...], dict[tuple[str, ...], int]] = {}
    rows = []
    for result in sorted(results, key=order):
        own, group = values[result.setting], ranks.setdefault(result.ranking_group, {})
        rank = None if result.value is None else group.setdefault(result.setting, len(group) + 1)
        status = result.record["status"]
        settings = result.task | result.settings
        rows.append(
            {
                "rank": rank,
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
                "objective_mean": fmean(own) if own else None,
                "objective_sd": stdev(own) if len(own) > 1 else None,
            }
        )
    return pd.DataFrame(rows).astype({"rank": "Int64"})


def describe(table: pd.DataFrame, results: list[Result], sweep: Path) -> list[str]:
    """The closing lines. They leave out test metrics, which must not guide the choice."""
    objectives = [name for name in table["objective"].unique() if name in table]
    by_mean = "seed" in _varied(results)
    objectives += ["objective_mean", "objective_sd"] if by_mean else []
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
    jobs = {result.folder.relative_to(sweep).as_posix(): result for result in results}
    winners = table[table["rank"] == 1].to_dict("records")
    for setting in dict.fromkeys(jobs[row["job"]].setting for row in winners):
        row, *_ = own = [row for row in winners if jobs[row["job"]].setting == setting]
        task = " ".join(f"{key}={row[key]}" for key in task_keys if pd.notna(row[key]))
        who = f"Job {row['job']} has the best"
        if len(own) > 1:
            who = f"The setting of jobs {', '.join(one['job'] for one in own)} has the best mean"
        best = f"{who} {row['objective']}{f' for {task}' if task else ''}"
        lines += [f"{best}. To rerun {'one' if len(own) > 1 else 'it'}:", f"  {row['command']}"]
    if sum(bool({"test_mae", "test_top1_pct"} & {*result.metrics}) for result in results) > 1:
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
