"""`eisdl export`: a saved model as one ONNX file."""

import argparse

from eisdl.cli.models import add_model_arguments, read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="an .onnx file (default: model.onnx, beside model/)"
    )


def run(args: argparse.Namespace) -> None:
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
