"""`eisdl data`: list the datasets, or download some."""

import argparse
from typing import TYPE_CHECKING

from eisdl.cli.inputs import add_input_arguments, read_inputs
from eisdl.errors import EisdlError

if TYPE_CHECKING:
    from eisdl.spectra import Spectra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="the datasets to download, or `all`; with none, list them. They go to "
        "$EISDL_DATA_DIR/NAME, or else to your cache folder",
    )
    parser.add_argument(
        "--mirror", metavar="URL", help="download from URL/NAME/ instead of the built-in mirrors"
    )


def run(args: argparse.Namespace) -> None:
    from eisdl.datasets.catalog import PUBLIC
    from eisdl.datasets.download import download_dataset, registry, status

    if not args.names:
        _list()
    names = list(PUBLIC) if "all" in args.names else args.names
    for name in names:
        # A misspelt name stops the command before any download.
        registry(name)
    for name in names:
        folder = download_dataset(name, mirror=args.mirror and f"{args.mirror.rstrip('/')}/{name}")
        source = PUBLIC[name]
        print(f"{name} is {status(name)} in {folder}")
        print(f"  By {source.credit}; terms at https://doi.org/{source.doi}")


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

    spectra = load_dataset(args.dataset)
    if args.dataset in SIMULATED:
        print(f"The {args.dataset} dataset is simulated.")
    return spectra


def _list() -> None:
    from eisdl.datasets.catalog import PUBLIC, SIMULATED, folder_of
    from eisdl.datasets.download import status

    for name, source in PUBLIC.items():
        print(f"{name:<11}{source.spectra:,} spectra: {source.content}")
        print(f"{'':<11}{source.credit}, https://doi.org/{source.doi}")
        print(f"{'':<11}{folder_of(name)}: {status(name)}")
    for name, content in SIMULATED.items():
        print(f"{name:<11}{content}; built in")
    print("\nDownload with `eisdl data NAME...` or `eisdl data all`.")
