"""`eisdl drt`: each spectrum's distribution of relaxation times, and its peaks."""

import argparse
from pathlib import Path

from eisdl.cli.inputs import add_source_arguments, read_source
from eisdl.cli.printing import as_text, listed, n_spectra
from eisdl.cli.values import add_point_arguments, window_hz
from eisdl.errors import EisdlError

_SHOWN = 15
_TOTALS = ("r_ohmic_ohm", "r_polarisation_ohm")
_PEAK_COLUMNS = ("tau_s", "resistance_ohm", "resistance_stderr_ohm", "width_decades")
_MARKS = ("significant", "shoulder", "misfit")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a .csv, .parquet or .xlsx table with a row for each spectrum and time constant",
    )
    parser.add_argument("--peaks", metavar="OUT", help="a table with a row for each peak")
    parser.add_argument("--report", metavar="OUT.html", help="plots of the DRT and of the fit")
    parser.add_argument(
        "--by",
        metavar="LABEL",
        help="the label of the report's map (default: soc, cycle and temperature_c)",
    )
    parser.add_argument(
        "--min-share",
        type=float,
        default=0.01,
        metavar="SHARE",
        help="leave out peaks with less of all the peaks' resistance (default: %(default)s)",
    )
    add_point_arguments(parser)
    parser.add_argument(
        "--method",
        choices=("network", "solver"),
        default="network",
        help="what gives the prior (default: %(default)s)",
    )
    parser.add_argument(
        "--model", metavar="RUN_DIR", help="a run of model=drt, in place of the shipped network"
    )


def run(args: argparse.Namespace) -> None:
    from eisdl.analysis.drt.peaks import drt_peaks
    from eisdl.models.drt.invert import drt
    from eisdl.writing.run_files import check_page_path
    from eisdl.writing.tables import check_table_path, write_table

    args.outputs = [path for path in (args.output, args.peaks, args.report) if path]
    if len({Path(path).resolve() for path in args.outputs}) < len(args.outputs):
        raise EisdlError("-o, --peaks and --report must name different files.")
    for path in filter(None, (args.output, args.peaks)):
        check_table_path(path)
    check_page_path(args.report or None)
    window = window_hz(args)
    spectra = read_source(args)
    table = drt(
        spectra,
        method=args.method,
        model=args.model,
        report=args.report,
        by=args.by,
        window_hz=window,
        drop_outliers=args.drop_outliers,
        min_share=args.min_share,
    )
    if args.output:
        write_table(table, args.output)
    if args.peaks or len(spectra) <= _SHOWN or not args.outputs:
        peaks = drt_peaks(table, min_share=args.min_share)
        if args.peaks:
            write_table(peaks, args.peaks)
        if len(spectra) <= _SHOWN:
            totals = table.drop_duplicates("spectrum")[["spectrum", *_TOTALS]]
            print(as_text(totals, digits=4, upright=False))
        shown = peaks[["spectrum", *_PEAK_COLUMNS, *_MARKS]]
        if 0 < len(shown) <= _SHOWN or (len(shown) and not args.outputs):
            print(as_text(shown.head(_SHOWN), digits=3, upright=False))
        print(f"{len(peaks):,} {'peak' if len(peaks) == 1 else 'peaks'} in the measured band")
    if args.outputs:
        print(f"Wrote {listed(args.outputs)}: {n_spectra(len(spectra))}.")
    else:
        print("Add -o drt.csv for the curves, --peaks peaks.csv, or --report drt.html for plots.")
