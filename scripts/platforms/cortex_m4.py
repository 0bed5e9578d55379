"""Export models as C, build them for a Cortex-M4F and run them under QEMU.

Prints the flash, RAM and instructions of one estimate, after the test vectors have passed there.
On Debian: apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
"""

import argparse
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from eisdl.errors import EisdlError
from eisdl.saving.c_export import export_c
from eisdl.saving.c_host import STRICT
from eisdl.saving.c_text import constant
from eisdl.saving.model import Model
from eisdl.saving.store import load_model
from scripts.runs import table

TOOLS = GCC, SIZE, QEMU = "arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm"
TARGET = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2"
LINK = "--specs=nano.specs -nostartfiles -Wl,--gc-sections -T board.ld"
BOARD = "-M mps2-an386 -nodefaults -nic none -display none -serial stdio -no-reboot -icount shift=0"
LAYOUT = """
SECTIONS {
    .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .ARM.exidx : { *(.ARM.exidx*) }
    .data 0x20000000 : { *(.data*) }
    .bss : { *(.bss*) *(COMMON) }
    stack_top = 0x20100000;
}
"""


def measure(model: Model) -> dict[str, int]:
    """Flash holds the model and its share of libm. RAM is libm's own data and the stack."""
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        raise EisdlError(f"{missing[0]} is not on PATH. {__doc__.splitlines()[-1]}")
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def run(command: str) -> str:
            try:
                done = subprocess.run(
                    command.split(),
                    cwd=folder,
                    input="",
                    capture_output=True,
                    text=True,
                    timeout=300,
                )
            except subprocess.TimeoutExpired as error:
                raise EisdlError(f"{command} did not finish.") from error
            if done.returncode:
                raise EisdlError(f"{command} failed: {done.stderr.strip()}")
            return done.stdout

        def sizes(kept: str) -> tuple[int, int]:
            run(f"{GCC} {TARGET} {LINK} -Wl,-e,eisdl_predict,-u,{kept} model.o -lm -o alone.elf")
            text, data, bss = map(int, run(f"{SIZE} alone.elf").splitlines()[1].split()[:3])
            return text + data, data + bss

        export_c(model, folder / "model.c")
        form = model.c_form()
        z_ohm, celsius = form.typical_ohm, float(form.typical_c or 0)
        spectrum = constant("real", z_ohm.real), constant("imag", z_ohm.imag)
        (folder / "spectrum.h").write_text("\n".join([*spectrum, constant("celsius", celsius)]))
        (folder / "board.ld").write_text(LAYOUT)
        shutil.copy(Path(__file__).with_suffix(".c"), folder / "main.c")
        run(f"{GCC} {TARGET} {' '.join(STRICT)} -ffunction-sections -fdata-sections -c model.c")
        run(f"{GCC} {TARGET} {LINK} -Wl,-e,reset main.c model.o -lm -o board.elf")
        printed = run(f"{QEMU} {BOARD} -kernel board.elf").split()
        if len(printed) != 3 or printed[0] != "0":
            raise EisdlError("On the Cortex-M4 the program faulted, or its test vectors failed.")
        (flash, static), stack = sizes("eisdl_frequency_hz"), int(printed[1])
        return {
            "Points": len(form.grid_hz),
            "Flash, bytes": flash,
            "With self-test": sizes("eisdl_self_test,-u,eisdl_frequency_hz")[0],
            "Stack, bytes": stack,
            "RAM, bytes": stack + static,
            "Instructions": int(printed[2]),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", metavar="RUN_DIR")
    try:
        print(table({"Run": run} | measure(load_model(run)) for run in parser.parse_args().runs))
    except EisdlError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
