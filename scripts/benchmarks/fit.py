"""Time and residual of eisdl and of other fitters, on the public datasets. Use an idle machine.

Peers fit an even sample of each dataset, one spectrum at a time, from a good guess: the fit of
a typical spectrum. Every residual is over that same sample. The network, trained with the default
settings, is timed on the sample repeated to 20,000 spectra. Each speed is a ratio
to impedance.py in the same run.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import eisdl
from eisdl.datasets.catalog import PUBLIC
from eisdl.spectra import Floats, Spectra, residual_pct
from scripts.benchmarks.peers import Peer, scipy_starts, single_start_peers

CIRCUITS = dict.fromkeys(PUBLIC, "two_arc") | {"perugia": "energy2023", "uct": "lead_acid"}
HEADLINE = "perugia"
BATCH = 20_000
# A process inherits its parent's peak memory, so a small one in between does the measuring.
_PEAK = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def typical_fit(sample: Spectra, preset: str) -> Floats:
    fits, circuit = eisdl.fit(sample, preset), eisdl.Circuit(preset)
    values = fits[circuit.parameter_names].to_numpy()
    distance = np.abs(np.log(values / np.median(values, axis=0))).sum(axis=1)
    guess = values[distance.argmin()].copy()
    # No one would guess a value at its bound, and the peers cannot leave one.
    guess[1] = max(guess[1], 1e-8)
    return np.where(circuit.is_exponent, guess.clip(0.1, 0.95), guess)


def run_peer(peer: Peer, preset: str, sample: Spectra, guess: Floats) -> Floats:
    circuit, residuals = eisdl.Circuit(preset), np.full(len(sample), np.nan)
    for row in range(len(sample)):
        frequency, z = sample.points(row)
        try:
            found = peer(preset, frequency, z, guess)
        except Exception:  # A peer's failure is a result, and counts as a miss.
            continue
        residuals[row] = np.nanmin(residual_pct(circuit.impedance(found, frequency), z))
    return residuals


def compare(name: str, most: int, folder: Path) -> float:
    """Print one dataset's row, and return impedance.py's seconds a spectrum."""
    preset, spectra = CIRCUITS[name], eisdl.load_dataset(name)
    sample = spectra[np.unique(np.linspace(0, len(spectra) - 1, most).astype(int))]
    guess, count = typical_fit(sample, preset), len(sample)
    rows: dict[str, tuple[float, Floats]] = {}
    for label, peer in (single_start_peers() | {"SciPy, 16 starts": scipy_starts}).items():
        run_peer(peer, preset, sample[:1], guess)
        seconds, residuals = timed(partial(run_peer, peer, preset, sample, guess))
        rows[label] = seconds / count, residuals

    options = [f"data={name}", f"circuit={preset}", "logger=csv", f"hydra.run.dir={folder}"]
    if not (folder / "metrics.json").is_file():
        with redirect_stdout(sys.stderr):
            eisdl.train(options)
    model, batch = eisdl.load_model(folder), sample[np.tile(np.arange(count), -(-BATCH // count))]
    jobs = {
        "eisdl fit": partial(eisdl.fit, batch[: BATCH // 20], preset),
        "Network alone": partial(model.predict, batch, refine=False),
        "Network, refined": partial(model.predict, batch),
    }
    for label, job in jobs.items():
        seconds, table = timed(job, repeats=3)
        rows[label] = seconds / len(table), table["residual_pct"].to_numpy()[:count]

    best, reference_s = rows.pop("SciPy, 16 starts")[1], rows["impedance.py"][0]
    if name == HEADLINE:
        print(f"| Data | ms | {' | '.join(rows)} |\n|---|{'--:|' * (len(rows) + 1)}")
    cells = [
        f"{reference_s / seconds:,.{int(reference_s < 10 * seconds)}f}× "
        f"({100 * np.mean(residuals <= 1.01 * best):.0f}%)"
        for seconds, residuals in rows.values()
    ]
    print(f"| {name} | {1e3 * reference_s:.0f} | {' | '.join(cells)} |", flush=True)
    return reference_s


def whole_process(run: Path, reference_s: float, scratch: Path) -> None:
    """The commands as users run them, CSV to CSV, on perugia spectra with 0.1 mΩ of noise added."""
    spectra, rng = eisdl.load_dataset("perugia"), np.random.default_rng(0)
    command = str(Path(sys.executable).with_name("eisdl"))
    source, out = scratch / "spectra.csv", str(scratch / "out.csv")
    print("\n| Command | Seconds | Peak MB | × impedance.py |\n|---|--:|--:|--:|")

    def measure(label: str, count: int, *arguments: str) -> None:
        call = partial(subprocess.check_output, [sys.executable, "-c", _PEAK, *arguments])
        seconds, peak_kb = timed(call, repeats=1 if count > 100_000 else 3)
        ratio = f"{reference_s * count / seconds:,.0f}" if count > 1 else ""
        print(f"| {label} | {seconds:.2f} | {int(peak_kb) / 1024:,.0f} | {ratio} |", flush=True)

    for count in (1, 100_000, 1_000_000, 3_000_000):
        repeated = spectra[np.arange(count) % len(spectra)]
        z = repeated.z_ohm + 1e-4 * rng.normal(size=(count, 2 * repeated.z_ohm.shape[1])).view(
            complex
        )
        labels = repeated.labels.drop(columns="spectrum")
        eisdl.write_spectra(Spectra.from_arrays(spectra.frequency_hz[0], z, labels), source)
        if count == 1:
            for circuit in ("energy2023", "best"):
                fit = "fit", str(source), "--circuit", circuit, "-o", out
                measure(f"`eisdl fit --circuit {circuit}`, one file", count, command, *fit)
        else:
            predict = "predict", str(run), str(source), "-o", out
            measure(f"`eisdl predict`, {count:,} spectra", count, command, *predict)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=list(CIRCUITS), default=list(CIRCUITS))
    parser.add_argument("--sample", type=int, default=30, help="spectra that the peers fit")
    parser.add_argument("--runs", type=Path, help="a folder in which trained networks are kept")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("eisdl").setLevel(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            runs = args.runs or Path(scratch)
            seconds = {name: compare(name, args.sample, runs / name) for name in args.data}
            if HEADLINE in seconds:
                whole_process(runs / HEADLINE, seconds[HEADLINE], Path(scratch))
    except eisdl.EisdlError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
