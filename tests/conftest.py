"""Every test runs on one CPU thread, with a home folder of its own and no network but loopback."""

import gc
import ipaddress
import logging
import os
import shutil
import socket
import tempfile

import pytest

pytest_plugins = ["tests.toy_runs", "tests.shared_runs"]

# The first two, on one worker, also share the process that tests/processes.py forks from.
_FIRST = [
    "launch/test_resume.py",
    "training/test_parallel.py",
    "saving/test_saved_models.py",
    "test_worked_example.py",
    "test_packaging.py",
    "models/test_contract.py",
    "models/resnet/test_runs.py",
]
_HOME = tempfile.mkdtemp(prefix="eisdl-tests-")

# Set on import, before any library reads them, and inherited by the processes that tests start.
for _name in [name for name in os.environ if name.startswith(("WANDB_", "SLURM_", "XDG_"))]:
    del os.environ[_name]
os.environ.pop("HYDRA_FULL_ERROR", None)
os.environ.update(
    HOME=_HOME,
    USERPROFILE=_HOME,
    NETRC=f"{_HOME}/.netrc",
    HF_HOME=f"{_HOME}/huggingface",
    TORCH_HOME=f"{_HOME}/torch",
    MPLCONFIGDIR=f"{_HOME}/matplotlib",
    HF_HUB_OFFLINE="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    NO_PROXY="127.0.0.1,localhost",
    CUDA_VISIBLE_DEVICES="",
    OMP_NUM_THREADS="1",
    MKL_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Importing torch and Lightning makes millions of objects, and next to no garbage."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(200_000)
        gc.enable()


def pytest_collection_modifyitems(items):
    """Long tests go first, so that neither worker is left alone with one at the end."""

    def place(item):
        path = item.nodeid.partition("::")[0].removeprefix("tests/")
        return _FIRST.index(path) if path in _FIRST else len(_FIRST)

    items.sort(key=place)


def pytest_unconfigure():
    shutil.rmtree(_HOME, ignore_errors=True)


def _require_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    if host in (None, "", "localhost", socket.gethostname()):
        return
    try:
        if ipaddress.ip_address(host).is_loopback:
            return
    except ValueError:
        pass
    raise OSError(f"Tests may not use the network, but one asked for {host}.")


@pytest.fixture(autouse=True, scope="session")
def _no_network():
    def guarded(connect):
        def checked(self, address):
            if self.family in (socket.AF_INET, socket.AF_INET6):
                _require_loopback(address[0])
            return connect(self, address)

        return checked

    def look_up(host, *args, original=socket.getaddrinfo, **kwargs):
        _require_loopback(host)
        return original(host, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket.socket, "connect", guarded(socket.socket.connect))
        patch.setattr(socket.socket, "connect_ex", guarded(socket.socket.connect_ex))
        patch.setattr(socket, "getaddrinfo", look_up)
        yield


@pytest.fixture(autouse=True)
def _plain_logging():
    """Undo the handler that the command line adds, so that tests do not depend on their order."""
    yield
    logger = logging.getLogger("eisdl")
    logger.handlers.clear()
    logger.setLevel(logging.NOTSET)
