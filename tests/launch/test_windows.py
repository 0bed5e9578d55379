"""Windows' code pages, paths and quotes, as far as another system can show them."""

import io
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import eisdl
from eisdl import cli
from eisdl.launch.overrides import override_lines, parse, resume_advice
from eisdl.runtime import terminal

SHARE, DRIVE = r"\\server\share\x.csv", r"C:\data\(old)\x.csv"


def redirect(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    return stream


def test_letters_that_the_code_page_lacks_are_spelt_out(monkeypatch):
    stream = redirect(monkeypatch)
    with terminal.any_letters():
        print("Z′ χ² 5 Ω é 电", end="")
    assert stream.buffer.getvalue().decode("cp1252") == r"Z' chi² 5 Ohm é \u7535"
    assert stream.errors == "strict"


def test_fit_prints_any_label(monkeypatch, tmp_path):
    hertz = np.geomspace(1e3, 1, 12)
    rows = [f"5 Ω,{f},{1 + 1 / (1 + f * f / 900)},{-f / 30 / (1 + f * f / 900)}\n" for f in hertz]
    (tmp_path / "a.csv").write_text("cell,f,Zreal,Zimag\n" + "".join(rows), "utf-8")
    stream = redirect(monkeypatch)
    assert cli.main(["fit", str(tmp_path / "a.csv"), "--circuit", "R0-p(R1,C1)"]) == 0
    assert b"5 Ohm" in stream.buffer.getvalue()


@pytest.mark.slow
def test_a_training_in_python_is_not_lost_to_its_summary(monkeypatch, tmp_path):
    stream, folder = redirect(monkeypatch), tmp_path / "Ω"
    eisdl.train(["model=soc_dummy", "logger=csv", f"hydra.run.dir='{folder}'"])
    assert b"Ohm (see report.html)" in stream.buffer.getvalue()


def test_a_closed_pipe_costs_no_result(monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stdout", Closed())
    terminal.show("summary")


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("data.path", SHARE, SHARE),
        ("data.path", DRIVE, DRIVE),
        ("data.path", f"'{SHARE}'", SHARE),
        ("data.path", r"C:\cells, aged\x.csv", r"C:\cells, aged\x.csv"),
        ("data.path", r"data\[1]\x.csv", r"data\[1]\x.csv"),
        ("hydra.run.dir", "C:\\runs\\", "C:\\runs\\"),
        ("+data.frequencies", SHARE, SHARE),
        ("plugins", f"[{SHARE},{DRIVE}]", [SHARE, DRIVE]),
        ("data.path", SHARE.replace("\\", "\\\\"), SHARE),
        ("data.path", r"a\,b\(1\).csv", "a,b(1).csv"),
    ],
)
def test_a_path_keeps_its_backslashes(key, text, value):
    override = parse(f"{key}={text}")
    assert override.value() == parse(override.input_line).value() == value


def test_a_sweep_over_paths():
    assert [p.text for p in parse(f"data.path={SHARE},{DRIVE}").value().list] == [SHARE, DRIVE]


def test_one_string_of_overrides():
    words = [f"data.path={DRIVE}", r"resume=\\pc\my runs", "a=#1"]
    assert override_lines(f'{words[0]} "{words[1]}" a=#1') == words
    assert override_lines(r"data.path=my\ file.csv") == ["data.path=my file.csv"]


def test_commands_are_quoted_for_cmd(monkeypatch):
    words = ["eisdl", r"resume=outputs\a", "circuit='R0-p(R1,C1)'", "C:\\my runs\\", "a=[1,2]"]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        line = terminal.shell_line(words)
    assert line == r'''eisdl resume=outputs\a "circuit='R0-p(R1,C1)'" "C:\my runs\\" "a=[1,2]"'''


def test_the_advice_to_resume_says_what_that_imports():
    assert "imports the plugins" in resume_advice(Path("run"), [])


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"eisdl {version('eisdl')}\n"
