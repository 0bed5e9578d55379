"""`eisdl predict`: a saved model's answer for each spectrum."""

import argparse

from eisdl.cli.inputs import add_input_arguments, read_inputs
from eisdl.cli.models import add_model_arguments, read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_input_arguments(parser)
    parser.add_argument("-o", "--output", required=True, help="a .csv, .parquet or .xlsx table")
    parser.add_argument(
        "--no-refine",
        dest="refine",
        action="store_false",
        help="for an ECM model, give the network's own answer without a least-squares finish",
    )


def run(args: argparse.Namespace) -> None:
    from eisdl.tables import check_table_path, write_table

    check_table_path(args.output)
    model = read_model(args)
    table = model.predict(read_inputs(args), refine=args.refine)
    write_table(table, args.output)
    flagged = f", {table['anomaly'].sum():,} flagged as anomalies" if "anomaly" in table else ""
    count = "1 spectrum" if len(table) == 1 else f"{len(table):,} spectra"
    print(f"Wrote {args.output}: {count}{flagged}.")
