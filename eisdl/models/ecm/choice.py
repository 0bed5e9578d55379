"""The circuit of a training run: the one named or the best, and advice if it is the wrong one."""

from pathlib import Path

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.files import write_text
from eisdl.fitting.batch import fit_all
from eisdl.fitting.misfit import SAMPLE, misfit_note
from eisdl.fitting.problem import Bounds, Limits
from eisdl.fitting.sample import sample_rows
from eisdl.fitting.selection import choose
from eisdl.fitting.stepwise import SearchSpace
from eisdl.spectra import Spectra

# Another circuit is worth naming if it leaves at most this share of the residual.
_CLEARLY_BETTER = 0.7


def chosen_circuit(
    folder: Path, training: Spectra, ranges: Bounds | None
) -> tuple[Circuit, Limits]:
    """The best circuit that has the parameters in `ranges`. A resumed run keeps its choice."""
    if not isinstance(ranges, dict | None):
        raise EisdlError("Give task.ranges by name, such as {R1: [0.01, 0.1]}.")
    space = SearchSpace(bounds=ranges or {}, required=list(ranges or ()))
    path = folder / "circuit.txt"
    if not path.is_file():
        write_text(path, f"{choose(training, space).circuit}\n")
    try:
        circuit = Circuit(path.read_text(encoding="utf-8", errors="replace").strip())
    except EisdlError as error:
        raise EisdlError(f"{path} is damaged. Delete it to choose again. {error}") from error
    return circuit, space.limits(circuit)


def circuit_advice(training: Spectra, circuit: Circuit, limits: Limits, chosen: bool) -> list[str]:
    """Sentences for the summary, if even the best fits lie far above the noise."""
    sample = training[sample_rows(training, SAMPLE)]
    if not len(sample):
        return []
    fits = fit_all(sample, circuit, limits, "modulus")
    note = misfit_note(sample, circuit, fits.parameters, chosen=chosen)
    if note is None or chosen:
        return [note] if note else []
    try:
        better = choose(training).circuit
    except EisdlError:
        return [note]
    other = fit_all(sample, better, SearchSpace().limits(better), "modulus")
    own_pct, other_pct = np.nanmedian(fits.residual_pct), np.nanmedian(other.residual_pct)
    if not other_pct < _CLEARLY_BETTER * own_pct:
        return [note]
    return [note, f"{better} leaves {other_pct:.2g}% there. To train on it, add circuit=best."]
