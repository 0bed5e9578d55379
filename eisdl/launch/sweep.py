"""Grids and Optuna searches, on any of Hydra's launchers."""

import itertools
import logging
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig

from eisdl.errors import EisdlError
from eisdl.launch.checks import TYPES
from eisdl.launch.config import Configs
from eisdl.launch.folder import claim, read_record, update_record, versions
from eisdl.launch.job import Job
from eisdl.launch.memory import InMemory
from eisdl.launch.moved import RENAMED
from eisdl.launch.overrides import parse, quoted, resume_advice
from eisdl.launch.ranking import Result, describe, ranked, read_results
from eisdl.options import check
from eisdl.runtime.terminal import short_path, show
from eisdl.training.internals import make_launcher
from eisdl.training.tracking import sync_command
from eisdl.writing.tables import write_table

log = logging.getLogger(__name__)

MAX_JOBS = 10_000


class Sweep:
    """Checks its settings when made, and launches its jobs in `run`."""

    def __init__(
        self, configs: Configs, lines: Sequence[str], memory: InMemory | None = None
    ) -> None:
        self.memory = memory or InMemory()
        self.configs = configs
        self.lines = list(lines)
        parsed = [parse(line) for line in lines]
        own = [o for o in parsed if o.is_hydra_override() or _root(o) == "sweep"]
        if swept := [o for o in own if o.is_sweep_override()]:
            raise EisdlError(f"{swept[0].input_line}: a sweep's own settings take one value each.")
        choices = [o for o in parsed if configs.is_group(o) and not o.is_sweep_override()]
        self._own = [str(o.input_line) for o in parsed if o in own or o in choices]
        self.cfg = configs.compose(self._own)
        self.search = self.cfg.get("sweep")
        preset = dict(self.cfg.hydra.sweeper.get("params") or {})
        preset |= dict(self.search.space) if self.search else {}
        given = [parse(f"{key}={'null' if x is None else x}") for key, x in preset.items()]
        given += [o for o in parsed if o not in own]
        merged = {RENAMED.get(o.key_or_group, o.key_or_group): o for o in given}
        if "benchmark" in merged and "data" in merged and not merged["benchmark"].is_add():
            raise EisdlError(
                "benchmark= chooses the data, so leave out data=. To run some of the tasks, name "
                f"them: benchmark={','.join(configs.options('benchmark'))}"
            )
        self.overrides = list(merged.values())
        self._searchpath = [str(o.input_line) for o in own if o.key_or_group == "hydra.searchpath"]
        seed = merged.get("seed")
        self._seeds = _values(seed) if seed and seed.is_sweep_override() else []
        if self.search:
            self._direction = self._check_search()
        else:
            self._grid = _grid(self.overrides)
            # Composing is slow, so one job stands for those that differ only in their seed.
            for job in {_settings_of(job): job for job in self._grid}.values():
                self._check(job)
            for line in self._seeds:
                check("seed", parse(line).value(), TYPES["seed"])

    def run(self, folder: Path, *, resume: bool) -> None:
        self.folder = folder
        with claim(folder, resume=resume):
            config_dir = self.configs.config_dir
            update_record(
                folder,
                status="running",
                multirun=True,
                overrides=self.lines,
                in_memory=self.memory.arguments,
                config_dir=config_dir and str(config_dir),
                cwd=str(Path.cwd()),
                versions=versions(),
            )
            own = [line for line in self._own if not line.startswith("hydra.sweep.dir=")]
            cfg = self.configs.compose([*own, quoted("hydra.sweep.dir", folder)])
            cfg.hydra.mode = RunMode.MULTIRUN
            swept = [o.key_or_group for o in self.overrides if o.is_sweep_override()]
            # The folder is this sweep's alone, so a job that Slurm requeues may resume.
            job = Job(config_dir, resume=True, memory=self.memory, sweep=folder, swept=swept)
            self._launcher, callbacks = make_launcher(self.configs.hydra, job, cfg)
            callbacks.on_multirun_start(config=cfg)
            try:
                total = self._run_search() if self.search else self._run_grid()
            finally:
                finished = self._report()
            callbacks.on_multirun_end(config=cfg)
            update_record(folder, status="finished" if finished else "failed")
            if not finished:
                raise EisdlError(f"None of the {total} jobs finished.")
        # A search is expected to try some settings that fail.
        if finished < total and not self.search:
            raise EisdlError(f"{total - finished} of the {total} jobs failed. The rest are ranked.")

    def _run_grid(self) -> int:
        self._launch(self._grid, 0)
        return len(self._grid)

    def _run_search(self) -> int:
        from eisdl.launch.search import Search

        assert self.search is not None
        asked = (read_record(self.folder) or {}).get("trials", [])
        # Each trial runs every seed. A search that an earlier release began drew one instead.
        seeds = [] if asked and "seed" in asked[0] else self._seeds
        overrides = [o for o in self.overrides if not (seeds and o.key_or_group == "seed")]
        space = [o for o in overrides if o.is_sweep_override()]
        fixed = [str(o.input_line) for o in overrides if o not in space]
        search = Search(space, self._direction, self.search.seed, asked)
        repeats = [[seed] for seed in seeds] or [[]]
        for first in range(0, self.search.trials, self.search.parallel):
            numbers = range(first, min(first + self.search.parallel, self.search.trials))
            trials = [[*fixed, *search.ask()] for _ in numbers]
            update_record(self.folder, trials=search.asked)
            self._launch(
                [trial + seed for trial in trials for seed in repeats], first * len(repeats)
            )
            results = read_results(self.folder)
            for number in numbers:
                jobs = range(number * len(repeats), (number + 1) * len(repeats))
                search.tell(number, _mean_objective([results.get(job) for job in jobs]))
        return self.search.trials * len(repeats)

    def _launch(self, jobs: list[list[str]], first: int) -> None:
        try:
            self._launcher.launch(jobs, initial_job_idx=first)
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            if type(error).__name__ != "TerminatedWorkerError":
                raise EisdlError(
                    f"The launcher stopped: {cause}\nOnce any jobs that it started have ended, "
                    f"continue with: {resume_advice(self.folder, self.memory.arguments)}"
                ) from error
            # One killed process takes joblib's whole pool with it, so each job goes on alone.
            if len(jobs) > 1:
                for number, job in enumerate(jobs, first):
                    self._launch([job], number)
            elif result := read_results(self.folder).get(first):
                update_record(result.folder, status="failed", error="Its process was killed.")

    def _report(self) -> int:
        """Write and print the ranking, and return the number of finished jobs."""
        results = list(read_results(self.folder).values())
        if results:
            table = ranked(results, self.folder)
            write_table(table, self.folder / "sweep.csv")
            lines = describe(table, results, self.folder)
            show("\n".join([*lines, f"Sweep folder: {short_path(self.folder)} (see sweep.csv)"]))
        if any(self.folder.glob("*/wandb/offline-run-*")):
            log.warning("W&B logged offline. To upload: %s", sync_command(self.folder, "*/"))
        return sum(result.record["status"] == "finished" for result in results)

    def _check(self, job: list[str]) -> DictConfig:
        cfg = self.configs.compose([*self._searchpath, *job])
        objective = cfg.get("objective")
        if objective and not str(objective.metric).startswith("val_"):
            raise EisdlError(
                f"objective.metric is {objective.metric}, but a sweep must choose by a "
                "validation metric, whose name starts with val_."
            )
        if objective and objective.direction not in ("minimize", "maximize"):
            raise EisdlError("objective.direction must be minimize or maximize.")
        return cfg

    def _check_search(self) -> str:
        """Check every end and choice of the space, and return the direction of the search."""
        assert self.search is not None
        if not any(o.is_sweep_override() and o.key_or_group != "seed" for o in self.overrides):
            raise EisdlError(
                'There is nothing to search. Add a range: "optimizer.lr=interval(0,0.01)"'
            )
        for key in ("trials", "parallel"):
            if not 1 <= (self.search[key] or 0) <= MAX_JOBS:
                raise EisdlError(f"sweep.{key} must be from 1 to {MAX_JOBS:,}.")
        for override in self.overrides:
            if override.is_sweep_override() and _root(override) in ("data", "target", "benchmark"):
                log.warning(
                    "A search over %s will favour the easiest task. Run a search for each instead.",
                    override.key_or_group,
                )
        values = [_values(o, ends_only=True) for o in self.overrides]
        probes = [[v[i % len(v)] for v in values] for i in range(max(map(len, values)))]
        objectives = [self._check(probe).get("objective") for probe in probes]
        if not objectives[0] or any(other != objectives[0] for other in objectives):
            raise EisdlError("A search needs one objective: set objective.metric and .direction.")
        return str(objectives[0].direction)


def _mean_objective(results: list[Result | None]) -> float | None:
    """Over a trial's seeds, or None if one of them failed."""
    for result in results:
        if result and result.metrics and result.metric not in result.metrics:
            raise EisdlError(
                f"The objective {result.metric} is not among the metrics of this model: "
                f"{', '.join(key for key in result.metrics if key.startswith('val_'))}."
            )
    values = [result.value for result in results if result and result.value is not None]
    return fmean(values) if len(values) == len(results) else None


def _settings_of(job: list[str]) -> tuple[str, ...]:
    return tuple(line for line in job if not line.startswith("seed="))


def _root(override: Override) -> str:
    return override.key_or_group.partition(".")[0]


def _values(override: Override, *, ends_only: bool = False) -> list[str]:
    key = override.get_key_element()
    if not override.is_sweep_override():
        return [str(override.input_line)]
    if override.is_interval_sweep():
        if not ends_only:
            raise EisdlError(f"{override.input_line} is not a grid. Add sweep=optuna to search it.")
        return [f"{key}={getattr(override.value(), end)}" for end in ("start", "end")]
    texts = itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1)
    values = [f"{key}={text}" for text in texts]
    if not values:
        raise EisdlError(f"{override.input_line} has no values.")
    return [values[0], values[-1]] if ends_only and override.is_range_sweep() else values


def _grid(overrides: list[Override]) -> list[list[str]]:
    product = itertools.product(*map(_values, overrides))
    jobs = [list(job) for job in itertools.islice(product, MAX_JOBS + 1)]
    if len(jobs) > MAX_JOBS:
        raise EisdlError(f"This grid has over {MAX_JOBS:,} jobs. Narrow it, or add sweep=optuna.")
    return jobs
