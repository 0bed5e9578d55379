"""One entry to the compiled and the NumPy solver, and the spreading of work over cores."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np

from eisdl.fitting import numpy_solver
from eisdl.fitting.kernel import run
from eisdl.fitting.problem import Effort, Problem, Solution
from eisdl.spectra import Floats

Result = TypeVar("Result")

# No step, only the cost and curvature. It counts as settled within about 1% of the best residual.
MEASURE = Effort(max_steps=0, tolerance=0.02, first_damping=1.0)


def solve(problem: Problem, rows: np.ndarray, starts: Floats, effort: Effort) -> Solution:
    """Job j fits spectrum `rows[j]` from the coordinates `starts[j]`."""
    plan = run.plan_for(problem.circuit, effort.single)
    if plan is None:
        return numpy_solver.solve(problem, rows, starts, effort)
    found = run.solve(plan, problem, rows, starts, effort)
    if effort.single and len(broken := np.flatnonzero(~np.isfinite(found.cost))):
        # They have left float32's range.
        found[broken] = solve(problem, rows[broken], starts[broken], effort._replace(single=False))
    return found


def map_chunks(
    work: Callable[[slice], Result], count: int, size: int, label: str | None
) -> list[Result]:
    """Call `work` on slices of up to `size` on every core. A slow job with a `label` gets a bar."""
    workers = _workers()
    # Equal chunks, and as many for each worker.
    rounds = math.ceil(count / (workers * max(size, 1)))
    size = math.ceil(count / (workers * rounds))
    chunks = [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def quietly(chunk: slice) -> Result:
        # A hopeless spectrum overflows; it is reported by its own row, not by a warning.
        with np.errstate(all="ignore"):
            return work(chunk)

    if count == 1:
        # Threads and the bar cost more to import and set up than one spectrum does to fit.
        return [quietly(chunks[0])]
    from tqdm import tqdm

    results = []
    pool = ThreadPoolExecutor(workers)
    try:
        with (
            # The chunks already occupy every core, and idle BLAS threads would spin.
            _thread_pools().limit(limits=1, user_api="blas"),
            tqdm(
                total=count,
                desc=label,
                unit=" spectra",
                delay=1,
                mininterval=0.5,
                disable=not label,
            ) as bar,
        ):
            for chunk, result in zip(chunks, pool.map(quietly, chunks), strict=True):
                results.append(result)
                bar.update(chunk.stop - chunk.start)
    finally:
        pool.shutdown(cancel_futures=True)
    return results


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    # Past eight threads, Python's lock costs more than further cores give.
    return max(1, min(cores or 1, int(limit) if limit.isdecimal() else 8))
