"""From a run of points to the padded container."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.readers import limits
from eisdl.readers.source import Source, quote
from eisdl.spectra import Complexes, Floats, Spectra

Integers = NDArray[np.int64]


def pack(
    source: Source, frequency_hz: Floats, z_ohm: Complexes, counts: Integers, labels: pd.DataFrame
) -> Spectra:
    """Cut flat, already checked points into spectra of `counts` points each."""
    width = int(counts.max())
    check_length(source, labels["spectrum"].iloc[int(counts.argmax())], width)
    check_total(source, len(counts) * width)
    if counts.min() == width:
        frequency: Floats = frequency_hz.reshape(-1, width)
        if len(counts) > 1 and (frequency == frequency[0]).all():
            frequency = np.broadcast_to(frequency[0].copy(), frequency.shape)
        return Spectra(frequency, z_ohm.reshape(-1, width), labels)
    mask = np.arange(width) < counts[:, None]
    frequency = np.full(mask.shape, np.nan)
    frequency[mask] = frequency_hz
    z = np.full(mask.shape, np.nan, dtype=np.complex128)
    z[mask] = z_ohm
    if len(counts) > 2 and counts[-1] < width == counts[:-1].min():
        source.note(
            f"the last spectrum has {counts[-1]} points, and all others have {width}. "
            "The sweep was stopped, or the file is cut short."
        )
    return Spectra(frequency, z, labels)


def check_length(source: Source, name: object, n_points: int) -> None:
    if n_points > limits.MAX_POINTS_PER_SPECTRUM:
        raise source.error(
            f"spectrum {quote(name)} has {n_points:,} points or more, and the limit is "
            f"{limits.MAX_POINTS_PER_SPECTRUM:,}. Give each sweep its own id."
        )


def check_total(source: Source, n_points: int) -> None:
    if n_points > limits.MAX_POINTS:
        raise source.error(
            f"the spectra take more than {limits.MAX_POINTS:,} points, counting each at the length "
            "of the longest, which is the limit. Read them in parts."
        )


def to_complex(real: Floats, imag: Floats) -> Complexes:
    """Unlike `real + 1j * imag`, this keeps negative zero and never spreads a NaN."""
    z = np.empty(len(real), dtype=np.complex128)
    z.real, z.imag = real, imag
    return z


def join(parts: Sequence[Spectra]) -> Spectra:
    """Concatenate, where a label that is text in one part becomes text in all."""
    if len(parts) == 1:
        return parts[0]
    total, width = sum(map(len, parts)), max(part.z_ohm.shape[1] for part in parts)
    if total * width > limits.MAX_POINTS:
        raise EisdlError(
            f"{total:,} spectra of up to {width:,} points pass the limit of "
            f"{limits.MAX_POINTS:,} points. Read them in parts."
        )
    spectra = Spectra.concat(parts)
    for name, column in spectra.labels.items():
        if column.dtype == object and column.map(type).eq(str).any():
            text = column.map(lambda v: f"{v:.15g}" if isinstance(v, float) else v, "ignore")
            spectra.labels[name] = text.astype(str).where(column.notna())
    return spectra
