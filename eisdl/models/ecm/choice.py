"""The circuit of a training run and its prior, and advice if it is the wrong circuit."""

import json
from pathlib import Path

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.batch import fit_all
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.misfit import SAMPLE, misfit_note
from eisdl.fitting.problem import Bounds, Limits
from eisdl.fitting.sample import sample_rows
from eisdl.fitting.selection import choose, learn_prior
from eisdl.fitting.stepwise import SearchSpace
from eisdl.models.ecm.model import EcmModel
from eisdl.spectra import Spectra
from eisdl.writing.atomic import write_json, write_text

# Another circuit is worth naming if it leaves at most this share of the residual.
_CLEARLY_BETTER = 0.7
_CIRCUIT_FILE, _PRIOR_FILE = "circuit.txt", "prior.json"


def chosen_circuit(
    folder: Path, training: Spectra, ranges: Bounds | None
) -> tuple[Circuit, Limits, BatchPrior | None]:
    """The best circuit that has the parameters in `ranges`. A resumed run keeps its choice.

    A run that began under a release with no pooling has no prior, and goes on without one.
    """
    if not isinstance(ranges, dict | None):
        raise EisdlError("Give task.ranges by name, such as {R1: [0.01, 0.1]}.")
    space = SearchSpace(bounds=ranges or {}, required=list(ranges or ()))
    path = folder / _CIRCUIT_FILE
    if not path.is_file():
        choice = choose(training, space)
        # The prior goes first, so that a run stopped in between chooses again.
        write_json(folder / _PRIOR_FILE, choice.prior.state())
        write_text(path, f"{choice.circuit}\n")
    try:
        circuit = Circuit(path.read_text(encoding="utf-8", errors="replace").strip())
    except EisdlError as error:
        raise EisdlError(f"{path} is damaged. Delete it to choose again. {error}") from error
    prior = _read_prior(folder, circuit) if (folder / _PRIOR_FILE).is_file() else None
    return circuit, space.limits(circuit), prior


def pooled_prior(folder: Path, training: Spectra, circuit: Circuit, limits: Limits) -> BatchPrior:
    """The prior of a named circuit. A resumed run keeps it."""
    if not (folder / _PRIOR_FILE).is_file():
        write_json(folder / _PRIOR_FILE, learn_prior(training, circuit, limits, "modulus").state())
    return _read_prior(folder, circuit)


def _read_prior(folder: Path, circuit: Circuit) -> BatchPrior:
    path = folder / _PRIOR_FILE
    try:
        return BatchPrior.restore(json.loads(path.read_bytes()), len(circuit.units))
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise EisdlError(
            f"{path} is damaged, or is not the prior of {circuit}. Restore it, or start a new run."
        ) from error


def circuit_advice(training: Spectra, model: EcmModel) -> list[str]:
    """Sentences for the summary, if even the best fits lie far above the noise."""
    sample = training[sample_rows(training, SAMPLE)]
    if not len(sample):
        return []
    circuit, chosen = model.circuit, model.chosen
    fits = fit_all(sample, circuit, model.network.limits, "modulus", model.prior)
    note = misfit_note(sample, circuit, fits.parameters, chosen=chosen)
    if note is None or chosen:
        return [note] if note else []
    try:
        better, limits, prior, _ = choose(training)
    except EisdlError:
        return [note]
    other = fit_all(sample, better, limits, "modulus", prior)
    own_pct, other_pct = np.nanmedian(fits.residual_pct), np.nanmedian(other.residual_pct)
    if not other_pct < _CLEARLY_BETTER * own_pct:
        return [note]
    return [note, f"{better} leaves {other_pct:.2g}% there. To train on it, add circuit=best."]
