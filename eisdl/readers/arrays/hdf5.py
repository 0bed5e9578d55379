"""HDF5, which MATLAB's version 7.3 is too.

A damaged file can crash the HDF5 library, so one other process, `hdf5_worker`, opens them all.
"""

import atexit
import importlib.util
import io
import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from eisdl.readers import limits
from eisdl.readers.arrays.hdf5_attributes import as_struct
from eisdl.readers.arrays.tree import MATLAB_OBJECT, Budget, Hdf5Node, Unreadable
from eisdl.readers.source import Source

_SKIPPED = {
    "object": MATLAB_OBJECT,
    "link": Unreadable("a link to data that this file does not hold. Save it all in one file"),
}
_lock = threading.Lock()


def load(source: Source) -> Any:
    if importlib.util.find_spec("h5py") is None:
        raise source.error("reading it needs h5py: pip install h5py.")
    data = source.data
    with _lock:
        worker = _worker(os.getpid())
        if worker.poll() is not None:
            # It ended between two files, so this one is not to blame.
            _worker.cache_clear()
            _stop(worker)
            worker = _worker(os.getpid())
        try:
            reply, packed = _ask(worker, data)
        except BaseException:
            _worker.cache_clear()
            _stop(worker)
            raise
    if "over_limit" in reply:
        n_bytes, n_variables, depth = reply["over_limit"]
        # This raises the error that names the limit.
        Budget(source).spend(n_bytes=n_bytes, n_variables=n_variables, depth=depth)
    if "error" in reply:
        raise ValueError(reply["error"])
    arrays = [np.load(packed, allow_pickle=False) for _ in range(reply["n_arrays"])]
    return _as_tree(source, _decode(source, reply["tree"], arrays))


def _decode(source: Source, node: Any, arrays: list[np.ndarray]) -> Any:
    """The tree of a reply, in the form that `hdf5_worker` describes, with its arrays put in."""
    if isinstance(node, int):
        return arrays[node]
    if isinstance(node, list):
        return [_as_tree(source, _decode(source, item, arrays)) for item in node]
    if not isinstance(node, dict):
        return node
    if "/skipped" in node:
        return _SKIPPED[node["/skipped"]]
    if "/node" in node:
        content, attributes = (_decode(source, node[key], arrays) for key in ("/node", "attrs"))
        return Hdf5Node(content, attributes, node["is_group"])
    return {name: _decode(source, member, arrays) for name, member in node.items()}


def _as_tree(source: Source, node: Any) -> Any:
    if not isinstance(node, Hdf5Node):
        return node
    return as_struct(source, node if node.is_group else Hdf5Node({"data": node}, {}, is_group=True))


def _ask(worker: subprocess.Popen[bytes], data: bytes) -> tuple[dict[str, Any], io.BytesIO]:
    assert worker.stdin and worker.stdout
    request = {
        "size": len(data),
        # Far more than a sound file takes. A damaged one may never end.
        "seconds": 20 + len(data) / 1e5,
        "limits": {
            "max_bytes": limits.MAX_UNPACKED_BYTES,
            "max_variables": limits.MAX_VARIABLES,
            "max_depth": limits.MAX_DEPTH,
        },
    }
    worker.stdin.writelines([json.dumps(request).encode() + b"\n", data])
    worker.stdin.flush()
    if not (line := worker.stdout.readline()):
        raise ValueError("the HDF5 library stopped on it")
    reply = json.loads(line)
    return reply, io.BytesIO(worker.stdout.read(reply["size"]))


@cache
def _worker(owner_pid: int) -> subprocess.Popen[bytes]:
    """Cached by process, so that a forked one does not share its parent's pipes."""
    worker = subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("hdf5_worker.py")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    atexit.register(lambda: _stop(worker) if os.getpid() == owner_pid else None)
    return worker


def _stop(worker: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), worker:
        worker.kill()
