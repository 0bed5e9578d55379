"""`eisdl calibrate`: a copy of a saved model of a label, adapted to a new cell."""

import argparse
from pathlib import Path

from eisdl.cli.inputs import add_input_arguments, read_inputs
from eisdl.cli.models import add_model_arguments, read_model
from eisdl.cli.printing import n_spectra
from eisdl.errors import EisdlError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_input_arguments(parser)
    parser.add_argument("-o", "--output", required=True, help="a new folder for the adapted model")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise EisdlError(f"{output} already exists. Give a new folder, so that no model is lost.")
    model = read_model(args)

    from eisdl.saving.store import save_model
    from eisdl.supervised.calibration import calibrate

    spectra = read_inputs(args)
    save_model(calibrate(model, spectra, seed=args.seed), output)
    print(f"Wrote {output}: the model calibrated on {n_spectra(len(spectra))}.")
