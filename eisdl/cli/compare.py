"""`eisdl compare`: whether one model really beats another, over finished runs and sweeps."""

import argparse

from eisdl.cli.printing import as_text

_PRINTED = ["model", "mae", "mae_low", "mae_high", "behind", "behind_low", "behind_high", "verdict"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="+", metavar="FOLDER", help="runs, sweeps, or folders that hold them"
    )
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="the table: .csv, .tsv, .parquet or .xlsx"
    )
    parser.add_argument(
        "--report", metavar="OUT.html", help="a page with forest plots and each cell's errors"
    )
    parser.add_argument("--markdown", metavar="OUT.md", help="the report's tables, as Markdown")


def run(args: argparse.Namespace) -> None:
    from eisdl.comparison.compare import compare
    from eisdl.writing.run_files import refuse_run_file
    from eisdl.writing.tables import check_table_path, write_table

    if args.output:
        check_table_path(args.output)
        refuse_run_file(args.output)
    table = compare(args.folders, report=args.report, markdown=args.markdown)
    if args.output:
        write_table(table, args.output)
    for (data, target), task in table.groupby(["data", "target"], sort=False):
        tag = " (simulated data)" if task["simulated"].any() else ""
        tag += ", where mae is the balanced error in %" * (task["measure"].iloc[0] != "mae")
        print(f"{data}, {target}{tag}; test cells: {task['cells'].iloc[0]}")
        print(as_text(task[_PRINTED], digits=3, upright=False), end="\n\n")
    for path in filter(None, (args.output, args.report, args.markdown)):
        print(f"Wrote {path}")
