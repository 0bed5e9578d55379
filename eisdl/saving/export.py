"""ONNX export, checked against the torch model before the file appears."""

import copy
import io
import json
import logging
import os
import statistics
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from importlib import metadata, util
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eisdl.errors import EisdlError, require_type
from eisdl.saving.model import Graph, Model
from eisdl.spectra import Floats
from eisdl.writing.atomic import PathLike, atomic_path

OPSET = 18
# Room for float32 rounding in an output that is a small difference, such as a residual.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Export:
    """An exported model. `latency_ms` is the median for one spectrum on one thread here.

    `difference` is onnxruntime's largest departure from torch, relative to each output's size.
    """

    path: Path
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    grid_hz: Floats
    left_out: tuple[str, ...]
    size_bytes: int
    latency_ms: float
    difference: float


def export_onnx(model: Model, path: PathLike) -> Export:
    """Write `model` as one ONNX file, with its preprocessing inside and any batch size."""
    require_type("model", model, Model)
    require_type("path", path, os.PathLike)
    if Path(path).suffix.lower() != ".onnx":
        raise EisdlError(f"{path} must end in .onnx.")
    if not all(util.find_spec(name) for name in ("onnx", "onnxruntime", "onnxscript")):
        raise EisdlError('Export needs ONNX. In eisdl\'s folder, run: pip install ".[onnx]"')
    graph = model.graph()
    module = copy.deepcopy(graph.module).cpu().eval()
    content = _convert(module, graph, model.kind, model.metadata())
    session = _session(content)
    difference = max(_difference(module, session, _batch(graph, size)) for size in (1, 5))
    if not difference <= _TOLERANCE:
        raise EisdlError(
            f"The ONNX form of this {model.kind} model differs from the original by "
            f"{difference:.2g}, over the limit of {_TOLERANCE:g}, so it was not written."
        )
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)
    return Export(
        path=Path(path),
        inputs=tuple(graph.example),
        outputs=graph.outputs,
        grid_hz=graph.grid_hz,
        left_out=graph.left_out,
        size_bytes=len(content),
        latency_ms=_latency_ms(session, _batch(graph, 1)),
        difference=difference,
    )


class _Listed(torch.nn.Module):
    """The exporter cannot follow a module's *inputs, but it can a list."""

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, inputs: list[torch.Tensor]) -> Any:
        return self.module(*inputs)


def _convert(module: torch.nn.Module, graph: Graph, kind: str, extra: dict[str, Any]) -> bytes:
    # Torch 2.9 may refuse a range that includes 1. The file takes one row, as is checked later.
    batch = torch.export.Dim("batch", min=2)
    try:
        with _quiet():
            # Traced with three rows, since torch would take a batch of one for a constant.
            program = torch.onnx.export(
                _Listed(module).eval(),
                (list(_batch(graph, 3).values()),),
                input_names=list(graph.example),
                output_names=list(graph.outputs),
                dynamic_shapes=([{0: batch} for _ in graph.example],),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise EisdlError(f"This {kind} model cannot be exported to ONNX: {cause}") from error
    assert program is not None
    proto = program.model_proto
    _drop_debug_notes(proto.graph)
    _use_common_operators(proto.graph)
    notes = {
        "kind": kind,
        "eisdl_version": metadata.version("eisdl"),
        "frequency_hz": json.dumps(graph.grid_hz.tolist()),
        "left_out": json.dumps(graph.left_out),
    } | {key: json.dumps(value) for key, value in extra.items()}
    for key, value in notes.items():
        proto.metadata_props.add(key=key, value=value)
    return proto.SerializeToString()


def _drop_debug_notes(graph: Any) -> None:
    """Torch notes a stack trace on each node: local paths, and most of a small model's size."""
    for item in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info):
        del item.metadata_props[:]


def _use_common_operators(graph: Any) -> None:
    """Rewrite what onnxruntime before 1.31 cannot run in float64: Cos, and x · Sigmoid(x)."""
    from onnx import TensorProto, helper, numpy_helper

    ports = (*graph.input, *graph.value_info, *graph.output)
    doubles = {port.name for port in ports if port.type.tensor_type.elem_type == TensorProto.DOUBLE}
    formulas = {
        "Cos": [("Add", np.pi / 2), ("Sin", None)],
        "Sigmoid": [("Neg", None), ("Exp", None), ("Add", 1.0), ("Reciprocal", None)],
    }
    for index, node in reversed(list(enumerate(graph.node))):
        if node.op_type not in formulas or not doubles & {*node.input, *node.output}:
            continue
        steps, result = formulas[node.op_type], node.output[0]
        names = [node.input[0], *(f"{result}/{op}" for op, _ in steps[:-1]), result]
        del graph.node[index]
        for step, (op, constant) in enumerate(steps):
            inputs = [names[step]]
            if constant is not None:
                inputs.append(f"{result}/constant")
                graph.initializer.append(numpy_helper.from_array(np.array(constant), inputs[1]))
            graph.node.insert(index + step, helper.make_node(op, inputs, [names[step + 1]]))


def _batch(graph: Graph, size: int) -> dict[str, torch.Tensor]:
    """Rows of the example, each moved a little, so that an answer frozen by tracing shows."""
    generator = torch.Generator().manual_seed(size)
    batch = {}
    for name, example in graph.example.items():
        rows = example[torch.arange(size) % len(example)]
        batch[name] = rows * (1 + 0.002 * torch.randn(rows.shape, generator=generator))
    return batch


def _session(content: bytes) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3
    try:
        return onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    except Exception as error:
        raise EisdlError(f"onnxruntime cannot run the exported model: {error}") from error


def _difference(module: torch.nn.Module, session: Any, batch: dict[str, torch.Tensor]) -> float:
    with torch.no_grad():
        wanted = [output.numpy().astype(float) for output in module(*batch.values())]
    differences = []
    for got, want in zip(session.run(None, _feed(session, batch)), wanted, strict=True):
        if got.shape != want.shape or not np.isfinite(got).all():
            return np.inf
        differences.append(np.abs(got - want).max() / (np.abs(want).max() or 1.0))
    return float(np.max(differences))


def _latency_ms(session: Any, batch: dict[str, torch.Tensor]) -> float:
    feed = _feed(session, batch)
    seconds: list[float] = []
    while len(seconds) < 10 or (len(seconds) < 300 and sum(seconds) < 0.5):
        began = time.perf_counter()
        session.run(None, feed)
        seconds.append(time.perf_counter() - began)
    return 1000 * statistics.median(seconds)


def _feed(session: Any, batch: dict[str, torch.Tensor]) -> dict[str, Any]:
    return {port.name: batch[port.name].numpy() for port in session.get_inputs()}


@contextmanager
def _quiet() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(redirect_stdout(io.StringIO()))
        stack.enter_context(redirect_stderr(io.StringIO()))
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.ERROR)
        yield
