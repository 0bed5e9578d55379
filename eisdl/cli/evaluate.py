"""`eisdl evaluate`: a saved model's scores on other labelled spectra."""

import argparse

from eisdl.cli.inputs import add_input_arguments, read_inputs
from eisdl.cli.models import add_first_argument, add_model_arguments, read_first, read_model
from eisdl.errors import EisdlError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_input_arguments(parser)
    add_first_argument(parser)
    parser.add_argument("-o", "--output", metavar="OUT.json", help="the scores, as in metrics.json")
    parser.add_argument("--report", metavar="OUT.html", help="a page with the scores and plots")


def run(args: argparse.Namespace) -> None:
    if args.output and not args.output.lower().endswith(".json"):
        raise EisdlError(f"{args.output} must end in .json. For a page, use --report OUT.html.")
    model = read_model(args)

    from eisdl.models.evaluate import scored
    from eisdl.writing.atomic import write_json

    metrics, summary = scored(model, read_inputs(args), args.report, read_first(args))
    print("\n".join(summary))
    if args.output:
        write_json(args.output, metrics)
    for path in filter(None, (args.output, args.report)):
        print(f"Wrote {path}")
