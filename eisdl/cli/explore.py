"""`eisdl explore`: one report on how spectra vary with a label and from cell to cell."""

import argparse
from pathlib import Path

from eisdl.cli.inputs import add_source_arguments, read_source
from eisdl.errors import EisdlError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        default="explore.html",
        metavar="OUT",
        help="the report: an .html file, or a folder to put explore.html in (default: %(default)s)",
    )
    parser.add_argument("--target", metavar="LABEL", help="a numeric label (default: soc)")
    parser.add_argument(
        "--circuit",
        default="energy2023",
        help="the preset or circuit whose parameters are a feature set (default: %(default)s)",
    )
    parser.add_argument(
        "--normalise",
        choices=("none", "minmax", "zscore"),
        default="zscore",
        help="the scaling before PCA (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    path = Path(args.output)
    if path.is_dir() or not path.suffix:
        args.output = str(path / "explore.html")
    elif path.suffix.lower() not in (".html", ".htm"):
        raise EisdlError(f"{path}: the report is a web page, so end its name in .html.")
    spectra = read_source(args)

    from eisdl.datasets.catalog import SIMULATED
    from eisdl.reports.explore import explore

    title = f"The {args.dataset} dataset" if args.dataset else "Impedance spectra"
    title += " (simulated)" if args.dataset in SIMULATED else ""
    options = {"target": args.target, "circuit": args.circuit, "normalise": args.normalise}
    tables = explore(spectra, args.output, title=title, **options)
    if "mca" in tables:
        r, sigma = tables["mca"]["r"], tables["mca_summary"]["sigma"][0]
        print(f"MCA, in-sample: r from {r.min():.3f} to {r.max():.3f} by cell; sigma {sigma:.3g}")
    if "frequencies" in tables:
        best = tables["frequencies"].head(3).itertuples()
        print("Most informative:", ", ".join(f"{b.part} at {b.frequency_hz:.5g} Hz" for b in best))
    print(f"Wrote {args.output}")
