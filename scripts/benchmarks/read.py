"""Time and peak memory of reading and writing tables: python -m scripts.benchmarks.read [N ...]

Each N is a number of simulated spectra, of 14 points and four labels each. Every step runs in a
new process, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from eisdl.readers import read
from eisdl.spectra import Spectra
from eisdl.writing.tables import write_spectra, write_table

Cost = tuple[float, float, float]


def measure(step: Callable[[], object]) -> Cost:
    """Wall seconds, CPU seconds, and the process's peak MB."""
    wall, cpu = time.perf_counter(), time.process_time()
    step()
    per_mb = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_mb
    return time.perf_counter() - wall, time.process_time() - cpu, peak


def writing_spectra(path: Path, n: int) -> Cost:
    rng = np.random.default_rng(0)
    frequency_hz = np.geomspace(0.05, 1000, 14)
    r0, r1, tau = rng.uniform(0.01, 0.1, (3, n, 1))
    row = np.arange(n)
    labels = {
        "spectrum": [f"sweep-{i:07d}" for i in range(n)],
        "cell": [f"{i % 500:03d}" for i in range(n)],
        "cycle": row // 5000,
        "soc": 10.0 * (row // 500 % 10 + 1),
        "temperature_c": rng.normal(25, 1, n).round(1),
    }
    z_ohm = r0 + r1 / (1 + 2j * np.pi * frequency_hz * tau)
    spectra = Spectra.from_arrays(frequency_hz, z_ohm, labels)
    return measure(lambda: write_spectra(spectra, path))


def reading_spectra(path: Path, n: int) -> Cost:
    def step() -> None:
        if (found := len(read(path))) != n:
            raise SystemExit(f"{found} spectra were read, but {n} were written.")

    return measure(step)


def writing_results(path: Path, n: int) -> Cost:
    frame = pd.DataFrame(np.random.default_rng(0).random((n, 24))).add_prefix("p")
    frame.insert(0, "spectrum", [f"sweep-{i:07d}" for i in range(n)])
    return measure(lambda: write_table(frame, path))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[100_000, 1_000_000], metavar="N")
    sizes = parser.parse_args().sizes
    print("| Step | Spectra | Format | File, MB | Wall, s | CPU, s | Peak, MB |")
    print("|---|---|---|---|---|---|---|")
    spawn = multiprocessing.get_context("spawn")
    for n in sizes:
        for suffix in ("csv", "parquet"):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"table.{suffix}"
                for step in (writing_spectra, reading_spectra, writing_results):
                    with ProcessPoolExecutor(1, spawn) as pool:
                        wall, cpu, peak = pool.submit(step, path, n).result()
                    name, size = step.__name__.replace("_", " "), path.stat().st_size / 1e6
                    costs = f"{wall:.2f} | {cpu:.2f} | {peak:.0f}"
                    print(f"| {name} | {n:,} | {suffix} | {size:.0f} | {costs} |", flush=True)


if __name__ == "__main__":
    main()
