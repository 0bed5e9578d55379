"""`eisdl convert`: any readable files to one spectra table."""

import argparse

from eisdl.cli.inputs import add_input_arguments, read_inputs
from eisdl.cli.printing import n_spectra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a .csv, .tsv, .parquet or .xlsx file"
    )
    parser.add_argument(
        "--wide", action="store_true", help="write a row a spectrum, in place of a row a point"
    )


def run(args: argparse.Namespace) -> None:
    from eisdl.writing.tables import check_table_path, write_spectra

    check_table_path(args.output)
    spectra = read_inputs(args)
    write_spectra(spectra, args.output, wide=args.wide)
    print(f"Wrote {n_spectra(len(spectra))} ({spectra.n_points.sum():,} points) to {args.output}")
