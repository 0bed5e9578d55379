"""HDF5, which MATLAB's version 7.3 is too.

A damaged file can crash the HDF5 library, so one other process opens all of them.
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
from eisdl.readers.arrays.attributes import variables
from eisdl.readers.arrays.budget import MATLAB_OBJECT, Budget, Unreadable
from eisdl.readers.arrays.stored import Stored
from eisdl.readers.source import Source

_ELSEWHERE = Unreadable("a link to data that this file does not hold. Save it all in one file")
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
    if "used" in reply:
        Budget(source).spend(*reply["used"])
    if "error" in reply:
        raise ValueError(reply["error"])
    arrays = [np.load(packed, allow_pickle=False) for _ in range(reply["count"])]

    def filled(node: Any) -> Any:
        if isinstance(node, dict) and "/" in node:
            content, attributes, is_group = node["/"]
            return Stored(filled(content), filled(attributes), is_group)
        if isinstance(node, dict):
            return {name: filled(member) for name, member in node.items()}
        if isinstance(node, list):
            return [_plain(source, filled(item)) for item in node]
        if isinstance(node, bool):
            return _ELSEWHERE if node else MATLAB_OBJECT
        return arrays[node] if isinstance(node, int) else node

    return _plain(source, filled(reply["tree"]))


def _plain(source: Source, node: Any) -> Any:
    if not isinstance(node, Stored):
        return node
    return variables(source, node if node.is_group else Stored({"data": node}, {}, True))


def _ask(worker: subprocess.Popen[bytes], data: bytes) -> tuple[dict[str, Any], io.BytesIO]:
    assert worker.stdin and worker.stdout
    request = {
        "size": len(data),
        # Far more than a sound file takes. A damaged one may never end.
        "seconds": 20 + len(data) / 1e5,
        "limits": [limits.MAX_UNPACKED_BYTES, limits.MAX_VARIABLES, limits.MAX_DEPTH],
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
