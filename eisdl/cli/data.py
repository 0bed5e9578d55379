"""`eisdl data`: list the datasets, or download some."""

import argparse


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
