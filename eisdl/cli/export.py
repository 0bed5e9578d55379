"""`eisdl export`: a saved model as one ONNX file, or as plain C."""

import argparse
from pathlib import Path

from eisdl.cli.models import add_model_arguments, read_model
from eisdl.errors import EisdlError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="an .onnx file (default: model.onnx, beside model/), or NAME.c for NAME.c and NAME.h",
    )
    parser.add_argument("--prefix", help="what the names in the C start with (default: eisdl)")


def run(args: argparse.Namespace) -> None:
    suffix = Path(args.output).suffix.lower() if args.output else ".onnx"
    if suffix == ".c":
        _to_c(args)
    elif suffix != ".onnx":
        raise EisdlError(f"{args.output} must end in .onnx, or in .c for plain C.")
    elif args.prefix is not None:
        raise EisdlError("--prefix is for C only. Add -o NAME.c, or leave it out.")
    else:
        _to_onnx(args)


def _to_c(args: argparse.Namespace) -> None:
    from eisdl.saving.c_export import export_c

    prefix = "eisdl" if args.prefix is None else args.prefix
    export = export_c(read_model(args), args.output, prefix=prefix)
    size_kb = export.constant_bytes / 1000
    print(f"Wrote {export.path} and {export.header}: {size_kb:,.1f} kB of constants")
    listed = ", ".join(f"{hz:g}" for hz in export.grid_hz)
    print(f"Inputs: Z at {listed} Hz{', and the temperature' * export.reads_temperature}")
    print(f"Outputs: {', '.join(export.outputs)}")
    if export.checked_with:
        print(f"Built with {export.checked_with}, it passes its test vectors.")
    else:
        print("No C compiler was found, so it is unchecked. Run its self-test in your own build.")


def _to_onnx(args: argparse.Namespace) -> None:
    from eisdl.saving.export import export_onnx
    from eisdl.saving.store import model_folder

    model = read_model(args)
    beside = model_folder(args.model).resolve()
    export = export_onnx(model, args.output or beside.with_name(f"{beside.name}.onnx"))
    grid = export.grid_hz
    print(f"Wrote {export.path}: {export.size_bytes / 1000:,.0f} kB")
    print(f"Latency: {export.latency_ms:.3g} ms for one spectrum on one CPU thread")
    print(f"Inputs: {', '.join(export.inputs)}")
    print(f"Grid: {len(grid)} points from {grid[0]:g} to {grid[-1]:g} Hz, listed in the metadata")
    print(f"Outputs: {', '.join(export.outputs)}")
    print(f"Relative difference between onnxruntime and torch: {export.difference:.1e}")
    for part in export.left_out:
        print(f"Not exported: {part}")
