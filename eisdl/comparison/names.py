"""Names that tell apart the datasets and models of runs, in the words of their overrides."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

from eisdl.comparison.runs import ScoredRun
from eisdl.errors import EisdlError
from eisdl.options import is_under

Key = TypeVar("Key", bound=Hashable)

# These say what a model is tested on, or where it runs, and not what it is.
_NOT_OPTIONS = (
    "seed", "data", "target", "split", "benchmark", "task.protocol", "task.refit", "objective",
    "logger", "threads", "plugins", "resume", "hydra", "sweep", "callbacks.checkpoint_every_s",
    "trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.strategy",
    "trainer.enable_progress_bar",
)  # fmt: skip


def grouped(
    runs: Iterable[ScoredRun], key: Callable[[ScoredRun], Key]
) -> dict[Key, list[ScoredRun]]:
    groups: dict[Key, list[ScoredRun]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def data_names(runs: Sequence[ScoredRun]) -> dict[ScoredRun, str]:
    """One name may stand for several datasets, as `files` does. They then get their options.

    That takes a model that ran on them all. Otherwise the runs were meant to be paired.
    """
    names = {run: run.data for run in runs}
    for same_name in grouped(runs, lambda run: (run.data, run.target)).values():
        versions = list(grouped(same_name, lambda run: run.fingerprint).values())
        if len(versions) == 1:
            continue
        firsts = [version[0] for version in versions]
        options = _differences([_data_options(run) for run in firsts])
        shared = set.intersection(*({run.model for run in version} for version in versions))
        if not shared or len(set(options)) < len(options):
            cause = " against ".join(text or "the default" for text in options[:2])
            raise EisdlError(
                f"{firsts[0].folder} and {firsts[1].folder} cannot be paired: they have different "
                f"data ({cause if options[0] != options[1] else 'the spectra or labels differ'}). "
                "Train on the same data, or give each dataset its own data.name."
            )
        for version, text in zip(versions, options, strict=True):
            names |= {run: f"{run.data} {text}".strip() for run in version}
    return names


def model_names(tasks: Sequence[Sequence[ScoredRun]]) -> dict[ScoredRun, str]:
    """The model's name, then the overrides in which its runs differ, alike in every task."""
    names = {}
    for runs in grouped((run for task in tasks for run in task), lambda run: run.model).values():
        for run, text in zip(runs, _differences([typed_options(r) for r in runs]), strict=True):
            names[run] = f"{run.model} {text}".strip()
    for task in tasks:
        # An override that only repeats a default makes no other model.
        for runs in grouped(task, lambda run: (run.model, *sorted(_options(run).items()))).values():
            names |= dict.fromkeys(runs, min((names[run] for run in runs), key=len))
        for name, runs in grouped(task, names.__getitem__).items():
            if not _same_in_each_release(runs):
                names |= {run: f"{name} eisdl={run.release}" for run in runs}
        # An edited YAML file makes one without any override.
        for name, runs in grouped(task, names.__getitem__).items():
            for run, text in zip(runs, _differences([_options(r) for r in runs]), strict=True):
                names[run] = f"{name} {text}".strip()
    return names


def _same_in_each_release(runs: Sequence[ScoredRun]) -> bool:
    """A release may change a model but not its config. Only equal errors show that it did not."""
    first, *others = grouped(runs, lambda run: run.release).values()
    return all(any(one.tests.equals(run.tests) for one in first for run in own) for own in others)


def typed_options(run: ScoredRun) -> dict[str, str]:
    """The overrides that set the model's options."""
    typed = {key: value for key, value in run.overrides.items() if _is_option(key)}
    typed.pop("model", None)
    # Each dataset has its own classes.
    typed.pop("task.class_width", None)
    if typed.get("experiment") == "leaderboard":
        del typed["experiment"]
    return typed | _of_the_model(run)


def as_overrides(settings: Mapping[str, str]) -> str:
    return " ".join(key if key[0] == "~" else f"{key}={x}" for key, x in settings.items())


def _options(run: ScoredRun) -> dict[str, str]:
    # The config's keys do not tell the order of the transforms.
    summed = {k: x for k, x in run.overrides.items() if k == "augment" and "+" in x}
    return (
        {key: value for key, value in run.config.items() if _is_option(key)}
        | summed
        | _of_the_model(run)
    )


def _of_the_model(run: ScoredRun) -> dict[str, str]:
    """What changes the model, among the keys that mostly change the test."""
    keys = ["target"] if "," in run.config["target"] and run.config["target"][0] == "[" else []
    if run.config.get("task.protocol") == "ensemble":
        keys += ["task.protocol", "split.folds"]
    return {key: run.config[key].replace('"', "") for key in keys if key in run.config}


def _is_option(key: str) -> bool:
    return not is_under(key.lstrip("~"), _NOT_OPTIONS)


def _data_options(run: ScoredRun) -> dict[str, str]:
    return {key: value for key, value in run.overrides.items() if key.startswith("data.")}


def _differences(settings: Sequence[Mapping[str, str]]) -> list[str]:
    """For each, the settings that are not the same in all."""
    keys = sorted({key for own in settings for key in own})
    varied = [key for key in keys if len({own.get(key) for own in settings}) > 1]
    return [as_overrides({key: own[key] for key in varied if key in own}) for own in settings]
