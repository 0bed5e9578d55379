"""A cap on what a file of arrays unpacks to, since a few bytes can announce any amount."""

from dataclasses import dataclass

from eisdl.readers import limits
from eisdl.readers.source import Source


@dataclass(frozen=True)
class Unreadable:
    """Stands in a tree for a variable that was not loaded."""

    reason: str
    # Its unit is that of something else, so with no frequencies beside it the file is no EIS.
    other_quantity: bool = False


MATLAB_OBJECT = Unreadable(
    "a MATLAB object, such as a table, which only MATLAB can open. Save it with writetable, or "
    "as a struct"
)


@dataclass
class Budget:
    source: Source
    n_bytes: int = 0
    n_variables: int = 0

    def spend(self, n_bytes: int = 0, n_variables: int = 0, depth: int = 0) -> None:
        self.n_bytes += n_bytes
        self.n_variables += n_variables
        self.source.check_size(self.n_bytes, limits.MAX_UNPACKED_BYTES, " once unpacked")
        if self.n_variables > limits.MAX_VARIABLES or depth > limits.MAX_DEPTH:
            raise self.source.error(
                f"it passes the limit of {limits.MAX_VARIABLES:,} variables, nested up to "
                f"{limits.MAX_DEPTH} deep. Is it damaged? If not, save the spectra alone."
            )
