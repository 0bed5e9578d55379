"""What the torch, NumPy and C forms of an ECM network must agree on."""

from eisdl.circuits.circuit import Circuit

# The architecture of a network whose body is any plain module. It alone runs in torch.
PLAIN = "plain"
# A curve over ln f is summed up by this many cosines, so no weight count grows with the grid.
COSINES = 16
FAMILIES = 4
CORRECTIONS = 2
# Inputs are cut off here, in standard deviations, so that a wild spectrum gets a tame answer.
CLIP = 5.0
# The ends of the band lie this far inside the cosines' half period, where these are not flat.
MARGIN = 0.05


def is_base(circuit: Circuit) -> list[bool]:
    """La is (Ls)^α, so its L goes with the scale to the power 1 / α."""
    units = circuit.units
    return [units[index : index + 2] == ["H", "exponent"] for index in range(len(units))]
