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
    """Run a script, `-m` and a module, or `-c` and code, with no terminal to prompt on."""
    words = [str(argument) for argument in arguments]
    with TemporaryDirectory() as scratch:
        logs = Path(scratch, "stdout"), Path(scratch, "stderr")
        process = multiprocessing.get_context(START_METHOD).Process(
            target=_main, args=(words, os.environ | (env or {}), logs)
        )
        process.start()
        try:
            process.join(timeout=300)
        finally:
            process.kill()
        return CompletedProcess(words, process.exitcode, *(log.read_text() for log in logs))


def _main(words, environment, logs):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, log in enumerate(logs, start=1):
        with log.open("w") as file:
            os.dup2(file.fileno(), descriptor)
    if words[0] == "-c":
        exec(words[1], {})
    elif words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__")
    else:
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")
