"""The `circuit` setting of a training run."""

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.fit import parse_circuits


def one_circuit(setting: object) -> Circuit | None:
    """The circuit that is named, or None for `best`, which the training spectra are to choose."""
    search, named = parse_circuits(str(setting))
    if search == "auto":
        raise EisdlError(
            "circuit=auto chooses for each spectrum, but a model needs one circuit for all. "
            "Use circuit=best."
        )
    return None if search else named[0]
