"""What every saved model can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from eisdl.errors import EisdlError, require_type
from eisdl.saving.seen import Seen
from eisdl.spectra import Complexes, Floats, Spectra

if TYPE_CHECKING:
    import torch

Settings = dict[str, Any]
# Torch tensors, or NumPy arrays for a model whose `framework` says so.
Tensors = dict[str, Any]


@dataclass(frozen=True)
class Graph:
    """A model as one torch module for export, with its preprocessing inside.

    The module takes the float32 `example` tensors in order, batch first: `z_real_ohm` and
    `z_imag_ohm` of shape (batch, len(grid_hz)), then any others. It returns a tuple, named by
    `outputs`. `left_out` says in plain words what `predict` does and the module does not.
    """

    module: "torch.nn.Module"
    grid_hz: Floats
    example: Tensors
    outputs: tuple[str, ...]
    left_out: tuple[str, ...] = ()


@dataclass(frozen=True)
class COutput:
    """An element of `out`. The C must be within `absolute` + `relative` × the model's own value."""

    name: str
    meaning: str
    absolute: float = 0.0
    relative: float = 0.0


@dataclass(frozen=True)
class CAddition:
    """A further public function's declaration, and the self-test's statements that call it."""

    declaration: str = ""
    test: str = ""


@dataclass(frozen=True)
class CForm:
    """A model as C. `code` may use `tables` by name, and OUT_NAME for an output's index.

    It defines `static int estimate(real, imag, temperature_c, doubted, out)`, which fills `outputs`
    and says if the spectrum is out of range. `doubted` is set for a Z″ of zero. `answers` gives
    the model's own (N, outputs), and then its flag. `typical_c` is None if it reads no temperature.
    `about` and the outputs' meanings may hold any text. `${prefix}` in `code` and `addition` is
    the start of the public names.
    """

    about: tuple[str, ...]
    grid_hz: Floats
    outputs: tuple[COutput, ...]
    tables: dict[str, Any]
    code: str
    answers: Callable[[Spectra], Floats]
    typical_ohm: Complexes
    typical_c: float | None = None
    addition: CAddition = CAddition()


@dataclass(frozen=True)
class TrainedNetwork:
    """Its `state_dict`, the `Part` that gave its input, and that input's shape for one spectrum.

    `labels` are the names of its outputs' labels, in order, if it has several.
    """

    weights: Tensors
    input: Any
    shape: tuple[int, ...]
    labels: tuple[str, ...] = ()


class Model(ABC):
    """A trained model. A subclass that sets `kind` can be saved and loaded."""

    kind: ClassVar[str]
    # "numpy" spares a model that needs no torch the seconds that importing it takes.
    framework: ClassVar[str] = "torch"
    kinds: ClassVar[dict[str, type["Model"]]] = {}
    # A run sets it. Models from before 0.4.0 have none.
    seen: Seen | None = None

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Model.kinds[cls.kind] = cls

    @abstractmethod
    def predict(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        """A row a spectrum: its labels, then the answer. `refine` matters to ECM models only."""

    @abstractmethod
    def state(self) -> tuple[Settings, Tensors]:
        """All that prediction needs, as strict JSON values and tensors."""

    @classmethod
    @abstractmethod
    def restore(cls, settings: Settings, tensors: Tensors) -> Self:
        """The inverse of `state`. Both come from a file, so neither may name code to run."""

    @abstractmethod
    def graph(self) -> Graph:
        """The exportable form, or an `EisdlError` that says why there is none."""

    def c_form(self) -> CForm:
        raise EisdlError(
            f"A {self.kind} model has no C form. For a label, train model=state_tiny, and with "
            "task.protocol=holdout or task.refit=true so that it is no ensemble. "
            "The ECM networks have one too."
        )

    def trained_networks(self) -> list[TrainedNetwork]:
        """Those that `init=` can start from."""
        return []

    def metadata(self) -> dict[str, Any]:
        """JSON values that the reader of an exported graph needs, such as its classes."""
        return {}


class StoredNames(dict[str, str]):
    """From the start of an array's name in the code to the same in a saved model.

    So the code's names can change while the format stays as it is.
    """

    def to_stored(self, tensors: Tensors) -> Tensors:
        return _renamed(tensors, self)

    def from_stored(self, tensors: Tensors) -> Tensors:
        return _renamed(tensors, {stored: name for name, stored in self.items()})


def _renamed(tensors: Tensors, starts: dict[str, str]) -> Tensors:
    def rename(name: str) -> str:
        for old, new in starts.items():
            if name.startswith(old):
                return new + name.removeprefix(old)
        return name

    return {rename(name): tensor for name, tensor in tensors.items()}


def with_prefix(prefix: str, tensors: Tensors) -> Tensors:
    return {prefix + key: value for key, value in tensors.items()}


def under_prefix(prefix: str, tensors: Tensors) -> Tensors:
    return {key[len(prefix) :]: value for key, value in tensors.items() if key.startswith(prefix)}


def require_history(model: Model, first: Spectra | None) -> None:
    """First check-ups are only for a model that reads them."""
    require_type("first", first, Spectra, optional=True)
    if first is not None and getattr(model, "history", None) is None:
        raise EisdlError("This model reads no first check-up. Train one with task.history=first.")
