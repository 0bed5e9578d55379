"""Lightning DDP with one leader.

Only the leader runs the task. It sends each fit to its followers, which train in step with it and
write nothing. So the data is read once, the whole test set is scored, there is one set of outputs,
and a sweep is not replayed in each process, as it is when Lightning reruns the script.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import cloudpickle
import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from eisdl.errors import EisdlError

# Between fits a follower waits for as long as the task takes.
_PATIENCE = timedelta(days=7)


@dataclass
class Team:
    """This process's place in the group, and the channel on which the leader sends work."""

    rank: int
    size: int
    per_node: int
    channel: Any
    current: ClassVar["Team | None"] = None

    def send(self, work: Callable[["Team"], None] | None) -> None:
        """Have every follower call `work`, or stop on None."""
        dist.broadcast_object_list([cloudpickle.dumps(work)], src=0, group=self.channel)

    def follow(self) -> None:
        while True:
            message: list[Any] = [None]
            dist.broadcast_object_list(message, src=0, group=self.channel)
            work = pickle.loads(message[0])
            if work is None:
                return
            work(self)

    def placement(self, options: dict[str, Any]) -> dict[str, Any]:
        """The Trainer arguments for this process."""
        name = options.get("strategy", "auto")
        on_gpus = options.get("accelerator") != "cpu" and torch.cuda.is_available()
        strategy = DDPStrategy(
            process_group=self._nccl if on_gpus and dist.is_nccl_available() else None,
            cluster_environment=_Environment(self),
            find_unused_parameters=name.endswith("unused_parameters_true"),
        )
        listed = isinstance(options.get("devices"), list)
        devices = options["devices"] if listed else self.per_node
        return {"strategy": strategy, "devices": devices, "num_nodes": self.size // self.per_node}

    @cached_property
    def _nccl(self) -> Any:
        """For gradients on GPUs. All else goes by Gloo, which every build and device has."""
        return dist.new_group(backend="nccl")


class _Environment(LightningEnvironment):
    """Tells Lightning that the processes exist already."""

    def __init__(self, team: Team) -> None:
        super().__init__()
        self._team = team

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._team.rank % self._team.per_node

    def node_rank(self) -> int:
        return self._team.rank // self._team.per_node


@contextmanager
def _joined(address: str, rank: int, size: int, per_node: int) -> Iterator[Team]:
    dist.init_process_group("gloo", init_method=address, rank=rank, world_size=size)
    try:
        Team.current = Team(rank, size, per_node, dist.new_group(backend="gloo", timeout=_PATIENCE))
        yield Team.current
    finally:
        Team.current = None
        dist.destroy_process_group()


@contextmanager
def torchrun_team() -> Iterator[Team]:
    """Join the processes that torchrun has started, on one machine or several."""
    rank, size, per_node = (int(os.environ[k]) for k in ("RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE"))
    with _joined("env://", rank, size, per_node) as team:
        yield team
        if rank == 0:
            team.send(None)


@contextmanager
def local_team(size: int, logs: Path) -> Iterator[Team]:
    """Start followers on this machine, sharing out its threads. They end when the leader does."""
    with ExitStack() as stack:
        address = Path(stack.enter_context(tempfile.TemporaryDirectory()), "group").as_uri()
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(max(1, torch.get_num_threads() // size))
        if sys.platform == "linux" and "GLOO_SOCKET_IFNAME" not in os.environ:
            os.environ["GLOO_SOCKET_IFNAME"] = "lo"
            stack.callback(os.environ.pop, "GLOO_SOCKET_IFNAME")
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(sys.path),
            "OMP_NUM_THREADS": str(torch.get_num_threads()),
        }
        logs.mkdir(parents=True, exist_ok=True)
        followers = {}
        for rank in range(1, size):
            path = logs / f"rank-{rank}.log"
            followers[path] = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, address, str(rank), str(size)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stack.enter_context(path.open("w")),
                env=environment,
            )
            stack.enter_context(followers[path])
            stack.callback(followers[path].kill)
        for path, follower in followers.items():
            if not (follower.stdout and follower.stdout.readline()):
                raise EisdlError(f"A DDP process did not start. See {path}")
        yield stack.enter_context(_joined(address, 0, size, size))


def _follow_local_leader(address: str, rank: str, size: str) -> None:
    def end_with_leader() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    # Slurm signals every process of a job, and it is for the leader to answer.
    for name in ("SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    threading.Thread(target=end_with_leader, daemon=True).start()
    print("ready", flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    with _joined(address, int(rank), int(size), int(size)) as team:
        team.follow()


if __name__ == "__main__":
    _follow_local_leader(*sys.argv[1:])
