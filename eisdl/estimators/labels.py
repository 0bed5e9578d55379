"""Any model of a label as a scikit-learn regressor or classifier."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from omegaconf import DictConfig
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted
from torch import nn

from eisdl.errors import EisdlError, require_type
from eisdl.estimators.arguments import TakesSpectra, as_spectra, copies_of, follows, one_each
from eisdl.estimators.learning import compose, learn
from eisdl.launch.memory import InMemory
from eisdl.launch.overrides import override_lines, written
from eisdl.spectra import Floats, Spectra
from eisdl.spectra.cells import note_spellings
from eisdl.supervised.target import MOST_CLASSES, is_text

log = logging.getLogger(__name__)

_GROUPS = ("model", "network")


# The default model. It is another object than any "state" that a user types, so that it alone gives
# way to a network. scikit-learn allows a default no type of its own.
_STATE = "".join(["sta", "te"])
# These give scores or a value. So may others, by their settings, which shows once they are fitted.
_NO_PROBABILITIES = ("svm", "linear_svc", "linear")


class _Unchosen(str):
    """The default model in an estimator that 0.3.0 pickled."""


class _LabelEstimator(TakesSpectra):
    # With metadata routing on, a search or a cross-validation passes its `groups` on unasked.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        model: str = _STATE,
        *,
        network: type[nn.Module] | str | None = None,
        model_options: Mapping[str, Any] | None = None,
        network_options: Mapping[str, Any] | None = None,
        max_epochs: int | None = None,
        overrides: Sequence[str] | str = (),
        seed: int = 0,
        input: Any = None,
        augment: Any = None,
        loss: Any = None,
        init: Any = None,
    ) -> None:
        """`model` names a YAML in configs/model/, and `model_options` changes its `model` section.

        `network` is a module's class or a built-in network's name, and takes `network_options`.
        With one, `model` must be left out or be "network". A search sets single options, as in
        `model__trees` and `network__width`. `overrides`, `input`, `augment`, `loss` and `init`
        are as for `eisdl.train`. Each of those four also makes the default model "network".
        """
        self.model = model
        self.network = network
        self.model_options = model_options
        self.network_options = network_options
        self.max_epochs = max_epochs
        self.overrides = overrides
        self.seed = seed
        self.input = input
        self.augment = augment
        self.loss = loss
        self.init = init

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_is_unchosen": self.model is _STATE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_unchosen = state.pop("_is_unchosen", False) or isinstance(state["model"], _Unchosen)
        later = dict.fromkeys(("input", "augment", "loss", "init"))
        super().__setstate__(later | state | ({"model": _STATE} if is_unchosen else {}))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = super().get_params(deep=False)
        for group in _GROUPS if deep else ():
            # Only `fit` may refuse a parameter.
            if isinstance(options := params[f"{group}_options"], Mapping):
                params |= {f"{group}__{key}": value for key, value in options.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        single = {key: x for key, x in params.items() if key.startswith(("model__", "network__"))}
        super().set_params(**{key: x for key, x in params.items() if key not in single})
        for key, value in single.items():
            group, _, option = key.partition("__")
            setattr(self, f"{group}_options", self._options(group) | {option: value})
        return self

    def _options(self, group: str) -> dict[str, Any]:
        options = getattr(self, f"{group}_options")
        require_type(f"{group}_options", options, Mapping, optional=True)
        return dict(options or {})

    def _config(self, memory: InMemory) -> tuple[DictConfig, set[str]]:
        if not isinstance(self.model, str):
            raise EisdlError(
                'model must be a name, such as "state". Give a module\'s class as network=Net.'
            )
        parts = self.network, self.input, self.augment, self.loss, self.init
        implied = any(part is not None for part in parts) and self.model is _STATE
        model = "network" if implied else self.model
        if self._options("network") and self.network is None and model != "network":
            raise EisdlError('There are network options, but no network. Add network="mlp" or Net.')
        settings: dict[str, Any] = {"seed": self.seed}
        if self.max_epochs is not None:
            settings["trainer.max_epochs"] = self.max_epochs
        for group in _GROUPS:
            settings |= {f"{group}.{key}": value for key, value in self._options(group).items()}
        lines = [f"{key}={written(value)}" for key, value in settings.items()]
        lines = [f"model={model}", *lines, *override_lines(self.overrides)]
        return compose(memory.overrides(lines))

    def _learn(
        self, spectra: Spectra, y: Any, values: NDArray[Any], groups: ArrayLike | None
    ) -> None:
        """`values` are y as the model is to learn it."""
        parts = self.network, self.input, self.augment, self.loss
        memory = InMemory(spectra, *parts, init=self.init)
        (cfg, chosen), labels = self._config(memory), spectra.labels
        given, classify = one_each("y", y, spectra), is_classifier(self)
        copies = copies_of(given, getattr(y, "name", None), labels)
        inputs = cfg.model.get("inputs") or []
        inputs = [inputs] if isinstance(inputs, str) else list(inputs)
        for leak in set(copies) & set(inputs):
            raise EisdlError(f"The model's inputs name {leak}, which is y. Take it out.")
        # The saved model names its columns after the label that y came from, if there is one.
        is_label = copies and values.dtype.kind == "f" and copies[0] != "cell"
        name = copies[0] if is_label else "target" if "y" in labels else "y"
        # Models read the temperature without being asked to.
        unasked = "temperature_c" in labels and "temperature_c" not in (*inputs, *copies)
        if unasked and follows(given, labels["temperature_c"], ordered=not classify):
            log.warning("y follows from temperature_c, so the model does not read that label.")
            copies.append("temperature_c")
        labels = labels.drop(columns=copies).assign(**{name: values})
        if groups is not None:
            labels["cell"] = one_each("groups", groups, spectra).astype(str)
        elif "cell" not in labels or labels["cell"].isna().all():
            log.warning(
                "The spectra name no cells and fit got no groups, so the inner folds mix the "
                "cells, and the intervals will be too narrow for a new one. Add the label cell. "
                "A search passes on its groups only after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        spectra = Spectra(spectra.frequency_hz, spectra.z_ohm, labels)
        note_spellings(spectra)
        self.model_ = learn(cfg, chosen, memory.objects, spectra, name, classify=classify)

    def _answers(self, given: Spectra) -> pd.DataFrame:
        """The model's own columns, without the target's name: `pred`, `low` and so on."""
        check_is_fitted(self)
        spectra = as_spectra(given, "predict")
        answers = self.model_.predict(spectra).iloc[:, spectra.labels.shape[1] :]
        return answers.rename(columns=lambda c: c.removeprefix(f"{self.model_.scope.target.name}_"))


class Regressor(RegressorMixin, _LabelEstimator):
    """Predicts a number from `Spectra`. Once fitted, `model_` is a model to save or export."""

    def fit(self, X: Spectra, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Inner folds keep together each of `groups`, which by default are the label `cell`."""
        spectra = as_spectra(X, "train on")
        values = pd.to_numeric(one_each("y", y, spectra), errors="coerce").astype(float)
        if not np.isfinite(values).all():
            raise EisdlError("y must be finite numbers. For text, use Classifier.")
        self._learn(spectra, y, values, groups)
        return self

    def predict(self, X: Spectra) -> Floats:
        return self._answers(X)["pred"].to_numpy(dtype=float, copy=True)

    def predict_interval(self, X: Spectra) -> Floats:
        """(N, 2): the low and high ends of a 90% interval."""
        answers = self._answers(X)
        if "low" not in answers:
            raise EisdlError(f"The model {self.model} gives no interval. Use state or a network.")
        return answers[["low", "high"]].to_numpy(dtype=float, copy=True)


class Classifier(ClassifierMixin, _LabelEstimator):
    """Predicts one of `classes_` from `Spectra`. Numbers count as classes that have an order."""

    def fit(self, X: Spectra, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Inner folds keep together each of `groups`, which by default are the label `cell`."""
        spectra = as_spectra(X, "train on")
        given = one_each("y", y, spectra)
        codes, classes = pd.factorize(given, sort=True)
        if len(classes) > MOST_CLASSES:
            raise EisdlError(
                f"y has {len(classes)} distinct values, but at most {MOST_CLASSES} can be "
                "classes. For a quantity, use Regressor."
            )
        learned = _as_learned(classes)
        self._learn(spectra, y, learned[codes], groups)
        self.classes_ = classes
        # The model sorts its classes itself, and lacks any whose spectra it had to leave out.
        target = self.model_.scope.target
        if target.names:
            self._places = pd.Index(learned).get_indexer(target.shown(target.classes))
        else:
            self._places = np.abs(target.classes[:, None] - learned).argmin(axis=1)
        answerable = spectra[self.model_.scope.answers(spectra)][:1]
        self._has_probabilities = self.model_.estimate(answerable).probabilities is not None
        return self

    def predict(self, X: Spectra) -> NDArray[Any]:
        answers, target = self._answers(X), self.model_.scope.target
        own = pd.Index(target.shown(target.classes)).get_indexer(answers["class"])
        return self.classes_[self._places[own]]

    def _gives_probabilities(self) -> bool:
        """Known for sure once it is fitted. Before that, some models are known not to."""
        by_name = str(self.model).removeprefix("soc_") not in _NO_PROBABILITIES
        return getattr(self, "_has_probabilities", by_name)

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Spectra) -> Floats:
        """(N, classes), in the order of `classes_`."""
        own = self._answers(X).filter(regex="^prob_").to_numpy(dtype=float)
        probabilities = np.zeros((len(own), len(self.classes_)))
        probabilities[:, self._places] = own / own.sum(axis=1, keepdims=True)
        return probabilities


def _as_learned(classes: NDArray[Any]) -> NDArray[Any]:
    """Numbers stay numbers. Text that could pass for numbers gets a word before it."""
    if classes.dtype.kind in "iuf":
        return classes.astype(float)
    words = classes.astype(str)
    if is_text(pd.Series(words)):
        return words
    return np.array([f"class {word}" for word in words])
