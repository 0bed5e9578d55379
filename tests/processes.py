"""New processes, forked from one that has imported the libraries but nothing of eisdl's.

Importing torch and Lightning takes ten times as long as training the toy model.
"""

import multiprocessing
import os
import runpy
import sys
from pathlib import Path
from subprocess import CompletedProcess
from tempfile import TemporaryDirectory

START_METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"

multiprocessing.set_forkserver_preload(["hydra", "lightning", "matplotlib.figure", "pandas"])


def python(*arguments, env=None):
    """Run a script, or `-m` and a module, with no terminal to prompt on."""
    words = [str(argument) for argument in arguments]
    with TemporaryDirectory() as scratch:
        log = Path(scratch, "stderr")
        log.touch()
        process = multiprocessing.get_context(START_METHOD).Process(
            target=_main, args=(words, os.environ | (env or {}), log)
        )
        process.start()
        try:
            process.join(timeout=300)
        finally:
            process.kill()
        return CompletedProcess(words, process.exitcode, stderr=log.read_text())


def _main(words, environment, log):
    os.environ.clear()
    os.environ.update(environment)
    with log.open("w") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    if words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__")
    else:
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")
