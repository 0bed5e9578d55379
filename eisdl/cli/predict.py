"""`eisdl predict`: a saved model's answer for each spectrum."""

import argparse

from eisdl.cli.inputs import add_input_arguments, reading_options
from eisdl.cli.models import add_first_argument, add_model_arguments, read_first, read_model
from eisdl.cli.printing import n_spectra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_input_arguments(parser)
    add_first_argument(parser)
    parser.add_argument("-o", "--output", required=True, help="a .csv, .parquet or .xlsx table")
    parser.add_argument(
        "--curves", metavar="OUT", help="for a model of a circuit, also write the fit at each point"
    )
    parser.add_argument("--report", metavar="FILE.html", help="for the same, plots of the fits")
    parser.add_argument(
        "--no-refine",
        dest="refine",
        action="store_false",
        help="for an ECM model, give the network's own answer without a least-squares finish",
    )


def run(args: argparse.Namespace) -> None:
    from eisdl.models.predict import predict_files
    from eisdl.writing.tables import check_table_path

    check_table_path(args.output)
    args.outputs = [args.curves]
    model, options = read_model(args), reading_options(args)
    counts = predict_files(
        model,
        args.paths,
        args.output,
        refine=args.refine,
        curves=args.curves,
        report=args.report,
        first=read_first(args),
        **options,
    )
    flagged = f", {counts['anomalies']:,} flagged as anomalies" if "anomalies" in counts else ""
    print(f"Wrote {args.output}: {n_spectra(counts['spectra'])}{flagged}.")
    for path in filter(None, (args.curves, args.report)):
        print(f"Wrote {path}.")
