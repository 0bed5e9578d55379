"""Optuna's TPE sampler over a space written in Hydra's sweep grammar."""

from collections.abc import Sequence
from typing import Any

import optuna
from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from eisdl.errors import EisdlError

_RANDOM_TRIALS = 8


class Search:
    """Ask for trials and tell their results. `asked` replays the trials of an earlier attempt."""

    def __init__(
        self, space: Sequence[Override], direction: str, seed: int, asked: Sequence[dict[str, Any]]
    ) -> None:
        self.space = {override.get_key_element(): _distribution(override) for override in space}
        self.seed = seed
        self.asked = list(asked)
        self._count = 0
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._study = optuna.create_study(
            direction="maximize" if direction == "maximize" else "minimize"
        )

    def ask(self) -> list[str]:
        """The next trial's overrides."""
        # A seed for each trial, so that a resumed search goes on as an unbroken one would.
        self._study.sampler = optuna.samplers.TPESampler(
            seed=(self.seed * 100_003 + self._count) % 2**32,
            n_startup_trials=_RANDOM_TRIALS,
            constant_liar=True,
        )
        if self._count < len(self.asked):
            self._replay(self.asked[self._count])
        else:
            self.asked.append(self._study.ask(self.space).params)
        params = self.asked[self._count]
        self._count += 1
        return [f"{key}={self._shortened(key, value)}" for key, value in params.items()]

    def _shortened(self, key: str, value: Any) -> Any:
        """Four digits keep the rerun command readable, where the range is wide enough for them."""
        if type(value) is not float:
            return value
        short, drawn = float(f"{value:.4g}"), self.space.get(key)
        if not isinstance(drawn, FloatDistribution):
            return short
        is_near = abs(short - value) <= (drawn.high - drawn.low) / 100
        return short if is_near and drawn.low <= short <= drawn.high else value

    def _replay(self, params: dict[str, Any]) -> None:
        """The space may have changed since, so the study learns only of what still lies in it."""
        space = {key: self.space[key] for key in params if key in self.space}
        for key, values in list(space.items()):
            if isinstance(values, CategoricalDistribution) and params[key] not in values.choices:
                del space[key]
        self._study.enqueue_trial({key: params[key] for key in space})
        self._study.ask(space)

    def tell(self, number: int, value: float | None) -> None:
        failed = optuna.trial.TrialState.FAIL if value is None else None
        self._study.tell(number, value, state=failed)


def _distribution(override: Override) -> BaseDistribution:
    sweep: Any = override.value()
    try:
        if isinstance(sweep, IntervalSweep):
            whole = isinstance(sweep.start, int) and isinstance(sweep.end, int)
            kind: Any = IntDistribution if whole else FloatDistribution
            return kind(sweep.start, sweep.end, log="log" in sweep.tags)
        if isinstance(sweep, RangeSweep) and isinstance(values := sweep.range(), range):
            return IntDistribution(min(values), max(values), step=abs(values.step))
        return CategoricalDistribution(list(override.sweep_string_iterator()))
    except ValueError as error:
        raise EisdlError(f"{override.input_line} cannot be searched: {error}") from error
