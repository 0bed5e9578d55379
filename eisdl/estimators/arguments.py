"""An estimator's X and y, and the labels of X that would give y away."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from eisdl.errors import EisdlError, require_type
from eisdl.spectra import Spectra


class TakesSpectra(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags


def as_spectra(given: Any, purpose: str) -> Spectra:
    """Some splitters hand over a list of single spectra."""
    if isinstance(given, list | tuple) and given and isinstance(given[0], Spectra):
        given = Spectra.concat(given)
    require_type("X", given, Spectra)
    given.require_some(purpose)
    return given


def one_each(name: str, values: Any, spectra: Spectra) -> NDArray[Any]:
    """(N,) values, taken by position."""
    array = np.asarray(values)
    array = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
    if array.shape != (len(spectra),):
        raise EisdlError(
            f"{name} has the shape {array.shape}, but must have a value for each of the "
            f'{len(spectra)} spectra, as a column such as spectra.labels["soc"] does.'
        )
    if (missing := pd.isna(array)).any():
        raise EisdlError(
            f"{name} is missing for {missing.sum()} of {len(spectra)} spectra, such as "
            f"{spectra.name(int(missing.argmax()))}. Leave those out."
        )
    return array


def copies_of(y: NDArray[Any], name: object, labels: pd.DataFrame) -> list[str]:
    """The labels that are y: by its name, by its values, or by those in another unit."""

    def is_copy(column: pd.Series) -> bool:
        if column.dtype.kind not in "iuf" or y.dtype.kind not in "iuf":
            return np.array_equal(column.astype(str), y.astype(str))
        values = column.to_numpy(dtype=float, na_value=np.nan)
        known = np.isfinite(values)
        if len(np.unique(values[known])) < 3 or not np.ptp(y[known]):
            return bool(known.any() and np.array_equal(values[known], y[known]))
        return bool(abs(np.corrcoef(values[known], y[known])[0, 1]) > 1 - 1e-9)

    return [str(key) for key in labels.columns[1:] if key == name or is_copy(labels[key])]


def follows(y: NDArray[Any], column: pd.Series, *, ordered: bool) -> bool:
    """Whether y only rises, or only falls, with a label, as its logarithm or its bins do.

    Classes that are not `ordered` do so if each has a range of the label to itself.
    """
    table = pd.DataFrame({"x": pd.to_numeric(column, errors="coerce"), "y": y}).dropna()
    by_value = table.groupby("x")["y"]
    if table["y"].nunique() < 2 or (by_value.nunique() > 1).any():
        return False
    steps = np.diff(by_value.first() if ordered else pd.factorize(by_value.first())[0])
    return bool((steps >= 0).all() or (steps <= 0).all())
