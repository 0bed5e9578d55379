"""Running exported C on this computer, with its own compiler."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from eisdl.errors import EisdlError

STRICT = ("-std=c99", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion")


def compiler() -> str | None:
    """The first of cc, gcc and clang that can build and run a program."""
    for path in filter(None, map(shutil.which, ("cc", "gcc", "clang"))):
        try:
            run(path, "#include <math.h>\nint main(void) { return 0; }\n")
        except EisdlError:
            continue
        return path
    return None


def self_test_failures(cc: str, source: Path, prefix: str) -> int:
    main = f'#include <stdio.h>\nint main(void) {{ printf("%d", {prefix}_self_test()); }}\n'
    return int(run(cc, main, source))


def answers(
    cc: str, source: Path, z_ohm: np.ndarray, temperature_c: np.ndarray, flags: tuple[str, ...] = ()
) -> np.ndarray:
    """`out` for each row of (N, points) impedances, from an export with the default prefix."""
    main = """#include <stdio.h>
    int main(void) {
        float x[2 * EISDL_POINTS + 1], out[EISDL_OUTPUTS];
        for (;;) {
            for (int i = 0; i <= 2 * EISDL_POINTS; i++) if (scanf("%f", x + i) != 1) return 0;
            eisdl_predict(x, x + EISDL_POINTS, x[2 * EISDL_POINTS], out);
            for (int i = 0; i < EISDL_OUTPUTS; i++) printf("%.9g ", (double)out[i]);
        }
    }
    """
    numbers = np.column_stack([z_ohm.real, z_ohm.imag, temperature_c]).astype(np.float32)
    printed = run(cc, main, source, flags, " ".join(map(str, numbers.ravel())))
    return np.array(printed.split(), dtype=float).reshape(len(z_ohm), -1)


def run(
    cc: str, main: str, source: Path | None = None, flags: tuple[str, ...] = (), given: str = ""
) -> str:
    """What `main` prints, when built with `source` and its header and fed `given`."""
    with TemporaryDirectory() as scratch:
        own, program = Path(scratch, "main.c"), Path(scratch, "main.exe")
        own.write_text(main, encoding="ascii")
        added: list[str | Path] = []
        if source:
            added = ["-include", source.with_suffix(".h").resolve(), source.resolve()]
        commands: list[list[str | Path]] = [
            [cc, "-std=c99", *flags, *added, own, "-o", program, "-lm"],
            [program],
        ]
        for command in commands:
            try:
                done = subprocess.run(
                    command, input=given, capture_output=True, text=True, timeout=300
                )
            except (OSError, subprocess.TimeoutExpired) as error:
                raise EisdlError(f"{Path(command[0]).name} did not run: {error}") from error
            if done.returncode:
                cause = next((line for line in done.stderr.splitlines() if "error" in line), "")
                raise EisdlError(f"The C does not build and run with {cc}. {cause}".strip())
        return done.stdout
