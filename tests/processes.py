"""New processes, forked from one that has imported the libraries but nothing of eisdl's.

Importing torch and Lightning takes ten times as long as training the toy model. Such a process
shares its hash seed with the others and runs no `atexit` handler, so the tests of the wheel, of
local DDP and of submitit start a whole interpreter instead.
"""

import multiprocessing
import os
import runpy
import sys
from pathlib import Path
from subprocess import CompletedProcess
from tempfile import TemporaryDirectory

START_METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
# Taken before any test adds a folder, which a new process must find for itself.
_IMPORT_PATH = list(sys.path)

multiprocessing.set_forkserver_preload(["hydra", "lightning", "matplotlib.figure", "pandas"])


def python(*arguments, env=None):
    """Run a script, or `-m` and a module, with no terminal to prompt on."""
    words = [str(argument) for argument in arguments]
    with TemporaryDirectory() as scratch:
        log = Path(scratch, "stderr")
        log.touch()
        process = multiprocessing.get_context(START_METHOD).Process(
            target=_main, args=(words, os.environ | (env or {}), _IMPORT_PATH, log)
        )
        process.start()
        try:
            process.join(timeout=300)
            if process.is_alive():
                raise TimeoutError(f"{words} did not end. It wrote:\n{log.read_text()}")
        finally:
            process.kill()
            process.join()
        return CompletedProcess(words, process.exitcode, stderr=log.read_text())


def _main(words, environment, import_path, log):
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:] = import_path
    with log.open("w") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    if words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__")
    else:
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")
