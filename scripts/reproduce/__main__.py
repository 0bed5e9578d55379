"""Regenerate each paper's table beside the published figures, and the leaderboard.

Every part writes OUT/<part>.md, and OUT/results.md joins them. Finished work is kept, so an
interrupted run continues where it stopped. Delete a part's file, or a run's folder, to redo it.
"""

import argparse
import itertools
import logging
import sys
from collections.abc import Callable
from pathlib import Path

from eisdl import compare
from eisdl.errors import EisdlError
from eisdl.launch.config import BUILT_IN
from eisdl.writing.atomic import write_text
from scripts.reproduce import classical, networks
from scripts.runs import Work, on_benchmark, section

BENCHMARKS = sorted(path.stem for path in (BUILT_IN / "benchmark").glob("*.yaml"))
DATASETS = sorted({name.partition("_")[0] for name in BENCHMARKS})
# The slow ResNet comes last.
MODELS = sorted(
    ["state", "state_tiny", "network", *(p.stem for p in (BUILT_IN / "model").glob("soc_*.yaml"))],
    key=lambda name: ("resnet" in name, name),
)
# The other models learn classes, which SOH does not have.
SOH_MODELS = (
    "state", "state_tiny", "network", "soc_physics", "soc_extra_trees", "soc_gpr", "soc_linear",
    "soc_dummy",
)  # fmt: skip


def leaderboard(work: Work) -> str:
    """The jobs of `experiment=leaderboard` that are wanted and missing, then `eisdl compare`."""
    folders = []
    for model, benchmark in itertools.product(MODELS, BENCHMARKS):
        data, _, target = benchmark.partition("_")
        if target == "soh" and model not in SOH_MODELS:
            continue
        name = f"{data if target in ('soc', 'soh') else benchmark}/{model}"
        wanted = model in (work.models or MODELS) and data in (work.data or DATASETS)
        if len(work.runs(name, on_benchmark(model, benchmark), wanted=wanted)):
            folders.append(work.out / "runs" / name)
    if not folders:
        return section("Leaderboard", "No run has finished.")
    tables = work.out / "leaderboard.md"
    compare(folders, report=work.out / "leaderboard.html", markdown=tables)
    return section("Leaderboard", tables.read_text(encoding="utf-8").rstrip())


# These are computed in one go, and kept as their Markdown.
COMPUTED: dict[str, Callable[[Work], str]] = {
    "energy2023": classical.energy2023,
    "gpr2021": classical.gpr2021,
    "lfp2024": classical.lfp2024,
}
# These are gathered afresh from training runs, each of which is kept.
GATHERED: dict[str, Callable[[Work], str]] = {
    "ecm2023": networks.ecm2023,
    "cnn2022": networks.cnn2022,
    "health": networks.health,
    "leaderboard": leaderboard,
}
PARTS = COMPUTED | GATHERED


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (all)")
    parser.add_argument("--out", type=Path, default=Path("outputs/reproduce"))
    parser.add_argument("--models", nargs="+", help="train only these for the leaderboard")
    parser.add_argument("--data", nargs="+", choices=DATASETS, help="and only on these")
    parser.add_argument("--seeds", type=int, default=1, help="seeds to train (default: 1)")
    parser.add_argument("--no-train", action="store_true", help="tabulate finished runs only")
    args = parser.parse_args(argv)
    for name, known in (("parts", list(PARTS)), ("models", MODELS)):
        if unknown := set(getattr(args, name) or ()) - set(known):
            parser.error(f"there is no {unknown.pop()}; the {name} are {', '.join(known)}")

    # Each fold would repeat the datasets' notes.
    logging.getLogger("eisdl").setLevel(logging.ERROR)
    work = Work(args.out, 0 if args.no_train else args.seeds, args.models, args.data)
    for name in args.parts or PARTS:
        path = args.out / f"{name}.md"
        try:
            if name in GATHERED or not path.exists():
                write_text(path, PARTS[name](work))
            print(path.read_text(encoding="utf-8"), flush=True)
        except EisdlError as error:
            work.faults.append(f"{name}: {error}")
    if done := [path for name in PARTS if (path := args.out / f"{name}.md").exists()]:
        write_text(args.out / "results.md", "\n".join(p.read_text(encoding="utf-8") for p in done))
        print(f"Wrote {args.out / 'results.md'}")
    for fault in work.faults:
        print(f"error: {fault}", file=sys.stderr)
    return int(bool(work.faults))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("Interrupted. The same command continues from here.", file=sys.stderr)
        sys.exit(130)
