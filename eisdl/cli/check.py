"""`eisdl check`: a Kramers-Kronig verdict for each spectrum."""

import argparse
from functools import partial
from pathlib import Path

from eisdl.cli.inputs import add_source_arguments, read_source
from eisdl.cli.printing import as_text, listed, n_spectra
from eisdl.cli.values import add_window_argument, window_hz
from eisdl.errors import EisdlError

_SHOWN = 15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        dest="outputs",
        metavar="OUT",
        help="a table (.csv, .parquet, .xlsx) or a report with plots (.html); repeat for both",
    )
    parser.add_argument(
        "--elements", type=int, metavar="N", help="RC elements (default: chosen for each spectrum)"
    )
    parser.add_argument("--no-inductance", action="store_true", help="leave out the series L")
    parser.add_argument("--no-capacitance", action="store_true", help="leave out the series C")
    add_window_argument(parser)
    add_limit = partial(parser.add_argument, type=float, metavar="PCT")
    add_limit(
        "--max-systematic",
        default=0.25,
        help="a smooth misfit above this fails (default: %(default)s)",
    )
    add_limit(
        "--max-residual", default=1.0, help="a residual above this is noisy (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> None:
    from eisdl.fitting.validity import VERDICTS
    from eisdl.reports.check import check
    from eisdl.writing.tables import check_table_path, write_table

    reports = [path for path in args.outputs if Path(path).suffix.lower() in (".html", ".htm")]
    tables = [path for path in args.outputs if path not in reports]
    if len(reports) > 1 or len(tables) > 1:
        raise EisdlError("Give -o at most twice: once for a table, and once for an .html report.")
    for path in tables:
        check_table_path(path)
    table = check(
        read_source(args),
        elements=args.elements,
        inductance=not args.no_inductance,
        capacitance=not args.no_capacitance,
        max_systematic_pct=args.max_systematic,
        max_residual_pct=args.max_residual,
        window_hz=window_hz(args),
        report=reports[0] if reports else None,
    )
    for path in tables:
        write_table(table, path)

    shown = table
    if len(table) > _SHOWN:
        worst_first = table.sort_values(["systematic_pct", "max_residual_pct"], ascending=False)
        shown = worst_first[worst_first["verdict"] != "pass"].head(_SHOWN)
    columns = ["verdict", "elements", "residual_pct", "systematic_pct", "max_residual_pct"]
    if len(shown):
        print(as_text(shown[["spectrum", *columns]], digits=3, upright=False))
    counts = table["verdict"].value_counts()
    tally = ", ".join(f"{counts[name]:,} {name}" for name in VERDICTS if name in counts)
    print(f"{n_spectra(len(table))}: {tally}")
    if args.outputs:
        print(f"Wrote {listed(args.outputs)}")
    else:
        print("Add -o check.csv for every row, or -o check.html for the plots.")
