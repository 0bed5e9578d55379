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
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from eisdl.readers import limits
from eisdl.readers.arrays.hdf5_attributes import as_struct, may_be_whole_spectra
from eisdl.readers.arrays.search import read_tree
from eisdl.readers.arrays.stated_units import with_units
from eisdl.readers.arrays.tree import MATLAB_OBJECT, Budget, Hdf5Node, Unreadable
from eisdl.readers.source import Source
from eisdl.readers.tables.headers import PARTS, parse_heading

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
    root = _decode(source, reply["tree"], arrays)
    # A link may repeat spectra or complete them, and only reading both ways tells which.
    if (unlinked := _without_linked_impedances(root)) is not root:
        fewer, more = _spectra_as_bytes(source, unlinked), _spectra_as_bytes(source, root)
        if len(fewer) < len(more) and set(fewer) == set(more):
            root = unlinked
    return _as_tree(source, root)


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
        return Hdf5Node(content, attributes, node["is_group"], node["is_soft_link"])
    return {name: _decode(source, member, arrays) for name, member in node.items()}


def _as_tree(source: Source, node: Any) -> Any:
    if not isinstance(node, Hdf5Node):
        return node
    return as_struct(source, node if node.is_group else Hdf5Node({"data": node}, {}, is_group=True))


def _without_linked_impedances(group: Any) -> Any:
    """A copy without the soft links to what may be an impedance; `group` itself if it has none."""
    if not isinstance(group, Hdf5Node) or not group.is_group:
        return group
    kept = {}
    for name, member in group.content.items():
        if not (isinstance(member, Hdf5Node) and member.is_soft_link):
            kept[name] = _without_linked_impedances(member)
        elif not (may_be_whole_spectra(name, member.content) or parse_heading(name).role in PARTS):
            kept[name] = member
    unchanged = all(name in kept and kept[name] is old for name, old in group.content.items())
    return group if unchanged else replace(group, content=kept)


def _spectra_as_bytes(source: Source, root: Hdf5Node) -> list[bytes]:
    """Each spectrum's points, to compare. There are none if the tree cannot be read."""
    source = source.without_notes()
    try:
        spectra = read_tree(source, with_units(source, as_struct(source, root)))
    except Exception:
        # If the whole file is at fault, reading it in earnest will say so.
        return []
    return [np.concatenate(spectra.points(row)).tobytes() for row in range(len(spectra))]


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
