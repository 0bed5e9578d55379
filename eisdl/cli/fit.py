"""`eisdl fit`: circuit parameters for each spectrum, with no initial guess."""

import argparse
from functools import partial
from pathlib import Path

from eisdl.circuits.presets import PRESETS
from eisdl.cli.inputs import add_input_arguments, read_inputs
from eisdl.cli.models import add_plugin_argument
from eisdl.cli.printing import as_text
from eisdl.cli.values import add_point_arguments, assignments, interval, window_hz
from eisdl.errors import EisdlError
from eisdl.runtime.plugins import load_plugins


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--circuit",
        action="append",
        help="best (the default) chooses one circuit for all spectra, and auto one for each; or "
        f"give a string such as 'R0-p(R1,CPE1)' or a preset ({', '.join(PRESETS)}), and repeat "
        "it to let BIC choose among your own",
    )
    parser.add_argument("-o", "--output", help="a .csv, .parquet or .xlsx table (default: print)")
    add_repeated = partial(parser.add_argument, action="append", default=[])
    add_repeated("--fix", metavar="NAME=VALUE", help="hold a parameter")
    add_repeated(
        "--bound", metavar="NAME=LOW:HIGH", help="bound a parameter; either end may be empty"
    )
    add_repeated(
        "--share",
        metavar="NAME[:LABEL]",
        help="fit one value of a parameter for all spectra, or with NAME:cell for each cell",
    )
    parser.add_argument(
        "--pool",
        action="store_true",
        help="let the batch inform the weak parameters of a named circuit, as best always does",
    )
    add_point_arguments(parser)
    parser.add_argument(
        "--weighting",
        choices=("modulus", "unit"),
        default="modulus",
        help="weigh each point by 1/|Z| (the default), or all alike",
    )
    parser.add_argument("--curves", metavar="OUT", help="also write the fit at each fitted point")
    parser.add_argument("--report", metavar="FILE.html", help="also write plots of the fits")
    parser.add_argument(
        "--save", metavar="DIR", help="keep the circuit, options and prior for `eisdl predict`"
    )
    add_plugin_argument(parser)


def run(args: argparse.Namespace) -> None:
    from eisdl.fitting.curves import curve_parts
    from eisdl.fitting.fit import fit, parse_circuits
    from eisdl.fitting.tally import Tally
    from eisdl.writing.run_files import check_page_path
    from eisdl.writing.tables import (
        check_row_count,
        check_second_table,
        check_table_path,
        table_writer,
        write_table,
    )

    load_plugins(args.plugin)
    circuits = args.circuit or ["best"]
    search, own = parse_circuits(circuits)
    fixed = assignments("--fix", "R0=0.05", args.fix, float)
    bounds = assignments("--bound", "R1=0.01:0.1", args.bound, interval)
    window = window_hz(args)
    if args.output is not None:
        check_table_path(args.output)
    if args.curves is not None:
        check_second_table(args.curves, args.output)
    check_page_path(args.report)
    args.outputs = [args.report, args.curves]
    for path in filter(None, (args.output, *args.outputs)):
        if args.save is not None and Path(path).resolve().is_relative_to(Path(args.save).resolve()):
            raise EisdlError(f"--save {args.save} takes the whole folder. Write {path} elsewhere.")
    spectra = read_inputs(args)
    windowed = spectra if window is None else spectra.window(*window)
    check_row_count(args.curves or "", int(windowed.n_points.sum()))
    table = fit(
        spectra,
        circuits,
        fixed=fixed,
        bounds=bounds,
        window_hz=window,
        weighting=args.weighting,
        share=args.share,
        drop_outliers=args.drop_outliers,
        pool=args.pool,
        save=args.save,
    )
    if args.output is None:
        lines = [as_text(table)]
    else:
        write_table(table, args.output)
        lines = [
            f"Wrote {args.output}: {table['converged'].sum():,} of {len(table):,} fits converged, "
            f"with a median residual of {table['residual_pct'].median():.3g}%."
        ]
    lines += Tally().add(table).lines()
    if args.save is not None:
        lines.append(f"Saved the fit in {args.save}, for `eisdl predict`.")
    named = own[0] if len(own) == 1 and not search else None
    # Printing comes last, so a closed pipe costs no file, nor a failed file the printed fits.
    try:
        if args.curves is not None:
            with table_writer(args.curves) as add:
                for points in curve_parts(windowed, table, named):
                    add(points)
            lines.append(f"Wrote {args.curves}.")
        if args.report is not None:
            from eisdl.reports.fits import plot_fits

            plot_fits(windowed, table, args.report, named)
            lines.append(f"Wrote {args.report}.")
    finally:
        print("\n".join(lines))
