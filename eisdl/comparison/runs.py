"""Finding finished runs, and reading their test errors."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import yaml

from eisdl.errors import EisdlError
from eisdl.launch.folder import RECORD, Record, read_record
from eisdl.options import leaves
from eisdl.spectra import natural_key
from eisdl.spectra.cells import one_spelling
from eisdl.writing.tables import unescape_formulas

_CROSSED = ("k_fold", "leave_one_cell_out")


@dataclass(frozen=True, eq=False)
class ScoredRun:
    """A label of a finished run.

    `config` is flat, with keys as in overrides. `tests` has a row a test spectrum: `spectrum`,
    `cell`, the absolute `error`, and its interval's `covered` and `width`. `folds` names what
    was held out together. For a text label, `error` is 100 for a wrong class, beside the `truth`.
    """

    folder: Path
    model: str
    data: str
    target: str
    fingerprint: str
    simulated: bool
    seed: int
    seconds: float
    top1_pct: float
    overrides: dict[str, str]
    config: dict[str, str]
    tests: pd.DataFrame
    folds: frozenset[str]
    init_caution: bool = False
    is_text: bool = False
    release: str = ""


class _LeftOut(Exception):
    """Why a sound run has no errors to compare."""


def read_runs(folders: Iterable[Path]) -> tuple[list[ScoredRun], list[str]]:
    """The runs in or below these folders, each once, and a note on each that is left out."""
    found: dict[Path, tuple[Path, Record]] = {}
    notes: list[str] = []
    for folder in folders:
        if not folder.is_dir():
            raise EisdlError(f"{folder} is not a folder. Name the folder of a run or a sweep.")
        inside = dict(_records(folder, notes))
        if not inside:
            notes.append(f"There is no run in {folder}.")
        found |= {path.resolve(): (path, record) for path, record in inside.items()}
    if not found:
        raise EisdlError(" ".join([*notes[:10], "Name the folder of a run or a sweep."]))
    runs = []
    for folder, record in found.values():
        if record.get("multirun"):
            if record["status"] == "running":
                notes.append(f"The sweep {folder} has not finished, so some jobs may be missing.")
            continue
        try:
            config = _config(folder, record)
            several = config["target"].startswith("[")
            for target in json.loads(config["target"]) if several else [config["target"]]:
                try:
                    runs.append(_read(folder, record, config, str(target)))
                except _LeftOut as reason:
                    which = f"The target {target} of " if several else ""
                    notes.append(f"{which}{folder} is left out: {reason}")
        except _LeftOut as reason:
            notes.append(f"{folder} is left out: {reason}")
        except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise EisdlError(
                f"{folder} is damaged: {' '.join(cause.split())}. Train it again, or leave it out."
            ) from error
    if not runs:
        raise EisdlError("\n".join(["There is no finished run of a label.", *notes[:10]]))
    return runs, notes


def _records(folder: Path, notes: list[str]) -> Iterator[tuple[Path, Record]]:
    """Runs and sweeps at any depth, without those that a later run replaced."""
    try:
        record = read_record(folder)
    except EisdlError as error:
        if (folder / "config.yaml").is_file() and (folder / "model" / "model.json").is_file():
            raise EisdlError(f"{folder / RECORD} is damaged. Train it again.") from error
        notes.append(f"{folder} is left out: its {RECORD} is not eisdl's.")
        record = None
    if record is not None:
        yield folder, record
    if record is None or record.get("multirun"):
        for child in sorted(folder.iterdir(), key=lambda path: natural_key(path.name)):
            if child.is_dir() and not child.is_symlink() and child.name != "previous":
                yield from _records(child, notes)


def _config(folder: Path, record: Record) -> dict[str, str]:
    if record["status"] == "failed":
        raise _LeftOut(f"it failed. {record.get('error') or ''}".strip())
    if record["status"] != "finished":
        raise _LeftOut("it has not finished.")
    return _flat(yaml.safe_load((folder / "config.yaml").read_bytes()))


def _read(folder: Path, record: Record, config: dict[str, str], target: str) -> ScoredRun:
    metrics = json.loads((folder / "metrics.json").read_bytes())
    model = record.get("model") or "model"
    own = f"test_{target}_" if f"test_{target}_spectra" in metrics else "test_"
    is_text = f"{own}mae" not in metrics
    if is_text and f"{own}top1_pct" not in metrics:
        raise _LeftOut(f"{model} predicts no label, so it has no MAE. See its own report.")
    table = _predictions(folder / "predictions.csv")
    if f"{target}_pred" not in table:
        raise _LeftOut(f"its predictions.csv has no {target}_pred.")
    table = table[table[target] != ""]
    tests = pd.DataFrame({"spectrum": table["spectrum"], "cell": table.get("cell", "")})
    tests["cell"] = one_spelling(tests["cell"])
    tests = _class_errors(tests, table, target) if is_text else _errors(tests, table, target)
    crossed = config.get("task.protocol") in _CROSSED
    folds = table["fold"].unique() if crossed else ["+".join(sorted(set(tests["cell"])))]
    overrides = (line.lstrip("+").partition("=") for line in record["overrides"])
    return ScoredRun(
        folder=folder,
        model=model,
        data=str(record["data"]["name"] or "data"),
        target=target,
        fingerprint=record["data"]["sha256"],
        simulated=bool(record["data"]["simulated"]),
        seed=record["seed"],
        seconds=float(record.get("seconds", np.nan)),
        top1_pct=float(metrics.get(f"{own}top1_pct", np.nan)),
        overrides={key: value for key, _, value in overrides},
        config=config,
        tests=tests,
        folds=frozenset("+".join(sorted(fold.split("+"))) for fold in folds),
        init_caution=bool(metrics.get("init_caution")),
        is_text=is_text,
        release=str(record.get("versions", {}).get("eisdl")),
    )


def _predictions(path: Path) -> pd.DataFrame:
    """The test rows, all as text, so that cell 06 stays 06."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table.columns = _unescaped(table.columns)
    for name in {"cell", "fold"} & set(table):
        table[name] = _unescaped(table[name])
    return table[table["split"] == "test"] if "split" in table else table


def _unescaped(texts: Iterable[str]) -> list[str]:
    return unescape_formulas(pa.array(list(texts), pa.string())).to_pylist()


def _class_errors(tests: pd.DataFrame, table: pd.DataFrame, target: str) -> pd.DataFrame:
    wrong = table[f"{target}_pred"] != table[target]
    return tests.assign(error=100.0 * wrong, truth=table[target], covered=np.nan, width=np.nan)


def _errors(tests: pd.DataFrame, table: pd.DataFrame, target: str) -> pd.DataFrame:
    def numbers(name: str) -> pd.Series:
        return table[name].replace("", "nan").astype(float)

    truth = numbers(target)
    tests = tests.assign(error=(numbers(f"{target}_pred") - truth).abs())
    if not len(tests) or not np.isfinite(tests["error"]).all():
        raise _LeftOut(f"some of its test spectra have no finite {target}_pred.")
    if f"{target}_low" not in table:
        return tests.assign(covered=np.nan, width=np.nan)
    low, high = numbers(f"{target}_low"), numbers(f"{target}_high")
    return tests.assign(covered=truth.between(low, high).astype(float), width=high - low)


def _flat(tree: Mapping[str, Any]) -> dict[str, str]:
    """Values as text by dotted key. Null is dropped, so it equals a key that a release lacks."""
    return {
        key: x if isinstance(x, str) else json.dumps(x, separators=(",", ":"), default=str)
        for key, x in leaves(tree)
        if x is not None
    }
