"""The ECM networks by name. Each has its forward pass in forward.py."""

from collections.abc import Sequence
from typing import Annotated

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.problem import Limits
from eisdl.models.ecm.network import EcmNetwork, PaperNetwork, WhitenedNetwork
from eisdl.models.ecm.plain import PlainNetwork
from eisdl.models.ecm.staged import StagedNetwork
from eisdl.networks.architecture import Architecture
from eisdl.options import Between, check

MAX_WIDTH = 4096
MAX_DEPTH = 32

_NETWORKS: dict[str, type[EcmNetwork]] = {
    "whitened": WhitenedNetwork,
    "paper": PaperNetwork,
    "staged": StagedNetwork,
}


def named(architecture: str) -> type[EcmNetwork]:
    if architecture not in _NETWORKS:
        choices = ", ".join(_NETWORKS)
        raise EisdlError(f"There is no architecture {architecture}. Choose from {choices}.")
    return _NETWORKS[architecture]


def build_network(
    architecture: str,
    circuit: Circuit,
    limits: Limits,
    points: int,
    hidden: Sequence[int],
    plain: Architecture | None = None,
) -> EcmNetwork:
    """A `plain` module, from `network=`, takes the place of `architecture` and `hidden`."""
    if plain is not None:
        return PlainNetwork(circuit, limits, points, plain)
    check("model.hidden", hidden, list[Annotated[int, Between(1, MAX_WIDTH)]])
    check(
        "The number of layers in model.hidden", len(hidden), Annotated[int, Between(1, MAX_DEPTH)]
    )
    return named(architecture)(circuit, limits, points, hidden)
