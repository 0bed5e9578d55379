"""The arguments of every command that reads spectra."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eisdl.errors import EisdlError

if TYPE_CHECKING:
    from eisdl.spectra import Spectra


def add_input_arguments(parser: argparse.ArgumentParser, nargs: str = "+") -> None:
    parser.add_argument(
        "paths", nargs=nargs, metavar="PATH", help="spectra tables, instrument files or folders"
    )
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--columns",
        metavar="ROLE=COLUMN,...",
        help="columns by name or number, such as frequency=1,real=Zre,imag=Zim; the roles are "
        "frequency, frequency_khz, omega, real, imag, modulus, phase, phase_deg, phase_rad, "
        "complex, spectrum, and any label such as cell or soc; where a row is a spectrum, give "
        "ranges such as real=1-60,imag=61-120",
    )
    group.add_argument(
        "--frequencies",
        metavar="HZ,...|FILE",
        help="for files that have none, in the order of their points: 1000,100,10, or "
        "log:FIRST:LAST:COUNT, or a file",
    )
    group.add_argument(
        "--unit", help="the unit of the impedance columns: uohm, mohm, ohm, kohm or Mohm"
    )
    group.add_argument(
        "--sign",
        choices=("as-is", "flip"),
        help="as-is if the file holds Z'' (negative where capacitive), flip if it holds -Z''",
    )
    group.add_argument("--encoding", help="the code page of files that are not Unicode")
    group.add_argument(
        "--pattern", help="take labels from each path, such as '{cell}/SoC_{soc}_*.csv'"
    )
    group.add_argument(
        "--labels", metavar="TABLE", help="a table of labels, with a file or spectrum column"
    )
    group.add_argument(
        "--skip-unreadable", action="store_true", help="name unreadable files and carry on"
    )


def read_inputs(args: argparse.Namespace) -> "Spectra":
    from eisdl.readers import read

    return read(args.paths, **reading_options(args))


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    """For a command that takes either files or a dataset's name."""
    add_input_arguments(parser, nargs="*")
    parser.add_argument(
        "--dataset", metavar="NAME", help="a dataset that `eisdl data` lists, instead of PATH"
    )


def read_source(args: argparse.Namespace) -> "Spectra":
    if bool(args.paths) == bool(args.dataset):
        raise EisdlError("Give either the PATH of your spectra, or --dataset NAME.")
    if args.paths:
        return read_inputs(args)
    from eisdl.datasets.catalog import SIMULATED, load_dataset

    _refuse_run_files(args)
    spectra = load_dataset(args.dataset)
    if args.dataset in SIMULATED:
        print(f"The {args.dataset} dataset is simulated.")
    return spectra


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `read`, unless `args.output` or one of `args.outputs` is an input."""
    from eisdl.readers.paths import find_files

    outputs = [getattr(args, "output", None), *getattr(args, "outputs", ())]
    _refuse_run_files(args)
    for output in filter(Path.is_file, map(Path, filter(None, outputs))):
        beside = map(Path, filter(None, (args.labels, args.frequencies)))
        for path in (*find_files(args.paths), *beside):
            if os.path.exists(path) and path.samefile(output):  # noqa: PTH110 (any length)
                raise EisdlError(f"{output} is one of the inputs. Write the output elsewhere.")
    names = ("columns", "frequencies", "unit", "sign", "encoding", "pattern", "labels")
    return {name: getattr(args, name) for name in (*names, "skip_unreadable")}


def _refuse_run_files(args: argparse.Namespace) -> None:
    from eisdl.writing.run_files import refuse_run_file

    named = (getattr(args, name, None) for name in ("output", "report"))
    for output in filter(None, (*named, *getattr(args, "outputs", ()))):
        refuse_run_file(output)
