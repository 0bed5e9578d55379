"""What every saved model can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from eisdl.spectra import Floats, Spectra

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


class Model(ABC):
    """A trained model. A subclass that sets `kind` can be saved and loaded."""

    kind: ClassVar[str]
    # "numpy" spares a model that needs no torch the seconds that importing it takes.
    framework: ClassVar[str] = "torch"
    kinds: ClassVar[dict[str, type["Model"]]] = {}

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

    def metadata(self) -> dict[str, Any]:
        """JSON values that the reader of an exported graph needs, such as its classes."""
        return {}


def with_prefix(prefix: str, tensors: Tensors) -> Tensors:
    return {prefix + key: value for key, value in tensors.items()}


def under_prefix(prefix: str, tensors: Tensors) -> Tensors:
    return {key[len(prefix) :]: value for key, value in tensors.items() if key.startswith(prefix)}
