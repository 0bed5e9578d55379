"""Write simulated Gamry exports, to try eisdl on a folder before there are measurements.

FOLDER/lab/ gets four labelled cells, and FOLDER/field/ a fifth cell with no labels.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from eisdl.datasets import liion_sim
from eisdl.spectra import Complexes, Floats
from eisdl.writing.atomic import write_text

_HEADER = """\
EXPLAIN
TAG\tEISPOT
TITLE\tLABEL\tSimulated by eisdl\tTest &Identifier
ZCURVE\tTABLE
\tPt\tFreq\tZreal\tZimag
\t#\tHz\tohm\tohm
"""


def gamry_text(frequency_hz: Floats, z_ohm: Complexes) -> str:
    points = enumerate(zip(frequency_hz[::-1], z_ohm[::-1], strict=True))
    return _HEADER + "".join(
        f"\t{i}\t{f:.6e}\t{z.real:.6e}\t{z.imag:.6e}\n" for i, (f, z) in points
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a new or empty folder")
    folder = parser.parse_args(argv).folder
    if folder.is_file() or any(folder.glob("*")):
        parser.error(f"{folder} is not an empty folder")
    spectra = liion_sim.load(cells=5, cycles=2)
    unseen = spectra.labels["cell"].iloc[-1]
    for row, (cell, cycle, soc) in enumerate(spectra.labels[["cell", "cycle", "soc"]].to_numpy()):
        labelled = f"lab/{cell}/cycle{cycle}_soc{soc:g}"
        name = f"field/sweep{row % 20 + 1:02d}" if cell == unseen else labelled
        write_text(folder / f"{name}.DTA", gamry_text(*spectra.points(row)))
    print(f"Wrote {len(spectra)} simulated exports to {folder}")


if __name__ == "__main__":
    main()
