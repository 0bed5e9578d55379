"""Damage files of every format, and check that reading gives only spectra or `EisdlError`.

    python -m tests.readers.fuzz --cases 20000 --seed 1

The process caps its own memory, and the processor time of each case. It needs Linux.
"""

import argparse
import faulthandler
import io
import logging
import random
import resource
import signal
import tempfile
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import savemat

from eisdl import EisdlError, Spectra, read, write_spectra
from tests.readers import samples

MEMORY_BYTES = 4 * 2**30
SECONDS_PER_CASE = 10
JUNK = [*(bytes([c]) for c in b',;\t\n\r"-e9.#[]0 '), b"\xff" * 4, b"\xff\xff\xff\x7f", bytes(4)]
JUNK += [b"1e999", b"nan", b"Hz", b"_1", "Ω".encode()]


def originals(folder):
    cell = samples.Cell()
    f, z = cell.f, cell.batch
    flat = {"freq": f, "Z": z, "soc": np.array([20, 50, 80])}
    nested = {"EIS": [{"cell": "A", "data": {"f": f, "Z": own}} for own in z], "c": list(z.real)}
    frame = pd.DataFrame({"f": f, "Z'": cell.z.real, "Z''": cell.z.imag})
    contents = [make(cell) for make in samples.FORMATS] + [
        cell.rows("{f} {re} {im}"),
        samples.analyser(cell, "R-X", cell.z.real, cell.z.imag),
        pd.DataFrame(np.hstack([z.real, z.imag])).to_csv(),
        pd.DataFrame({"freq": [f] * 3, "Z": list(z)}).to_csv(),
        samples.xls({"a": frame, "b": frame}),
        samples.saved(np.save, z),
        samples.saved(np.save, frame.to_numpy()),
        samples.saved(savemat, samples.for_scipy(nested)),
        samples.npz(flat),
        samples.mat5(flat),
        samples.mat73(flat),
        samples.mat73(nested),
    ]
    spectra = Spectra.from_arrays(f, z, {"cell": ["06", 'a,"b', "c"]})
    for own in (spectra, spectra.where(np.arange(16) >= np.array([[0], [3], [5]]))):
        for suffix in (".csv", ".parquet", ".xlsx"):
            for wide in (False, True):
                write_spectra(own, folder / f"a{suffix}", wide=wide)
                contents.append((folder / f"a{suffix}").read_bytes())
    return [c if isinstance(c, bytes) else c.encode() for c in contents], f


def damage(content, rng):
    if content.startswith(b"PK") and rng.random() < 0.7:
        # Inside the archive, or its checksums would stop nearly every case.
        out = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(out, "w") as new:
            target = rng.choice(old.namelist())
            for name in old.namelist():
                new.writestr(
                    name, damage(old.read(name), rng) if name == target else old.read(name)
                )
        return out.getvalue()
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.randrange(len(content) + 1)
        junk = rng.choice(
            [rng.choice(JUNK), rng.randbytes(rng.randrange(5)), content[at // 2 :][:50]]
        )
        gone = rng.choice([len(junk)] * 6 + [0, 1, 7, 100, len(content)])
        content = content[:at] + junk + content[at + gone :]
    return content


def outcome(path, frequencies):
    try:
        spectra = read(path, frequencies=frequencies)
    except EisdlError as error:
        assert str(error).startswith(str(path)), error
        return "refused"
    assert (spectra.frequency_hz[spectra.mask] > 0).all()
    assert np.isfinite(spectra.z_ohm[spectra.mask]).all()
    assert spectra.labels["spectrum"].is_unique
    assert len(spectra.labels) == len(spectra) > 0
    return "read"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    # A crash or a loop in compiled code ends the run too, with a traceback.
    faulthandler.enable()
    faulthandler.register(signal.SIGPROF, chain=True)
    folder = Path(tempfile.mkdtemp(prefix="eisdl-fuzz-"))
    print(f"If a case fails, it stays in {folder / 'case'}", flush=True)
    contents, f = originals(folder)
    counts = Counter()
    for number in range(args.cases):
        rng = random.Random(f"{args.seed}/{number}")
        (folder / "case").write_bytes(damage(contents[number % len(contents)], rng))
        signal.setitimer(signal.ITIMER_PROF, SECONDS_PER_CASE)
        counts[outcome(folder / "case", f if rng.random() < 0.5 else None)] += 1
    signal.setitimer(signal.ITIMER_PROF, 0)
    for path in folder.iterdir():
        path.unlink()
    folder.rmdir()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{counts['read']} read, {counts['refused']} refused, at most {peak:.0f} MiB")


if __name__ == "__main__":
    main()
