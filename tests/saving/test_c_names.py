"""The names in exported C: of classes, and those that tie a header to its own code."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from eisdl import EisdlError, export_c, load_model
from eisdl.saving import c_host

TINY = Path(__file__).parents[1] / "release_2/saved_models/state_tiny"
CC = c_host.compiler()
pytestmark = pytest.mark.skipif(not CC, reason="needs a C compiler")


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(c_host, "compiler", lambda: None)


def test_class_names_stay_apart_and_reach_c_as_they_are(monkeypatch):
    names = ["<80%", ">80%", "良好", "老化", "good", "Good", "0", "é1", '*/ #error "\n??/', "$x\\"]
    model = load_model(TINY)
    monkeypatch.setattr(model, "metadata", lambda: {"classes": names})
    export = export_c(model, "grade.c")
    main = """#include <stdio.h>
    int main(void) {
        printf("%d %d %d ", EISDL_CLASS_good, EISDL_CLASS_Good, EISDL_CLASS_1);
        for (int i = 0; i < EISDL_CLASSES; i++, printf(" "))
            for (const char *c = eisdl_class_names[i]; *c; c++) printf("%02x", (unsigned char)*c);
    }
    """
    printed = c_host.run(CC, main, export.path, c_host.STRICT).split()
    assert printed[:3] == ["4", "5", "1"]
    assert [bytes.fromhex(name).decode() for name in printed[3:]] == names
    header = export.header.read_text()
    assert all(f"is {name} */" in header for name in ("<80%", ">80%", "{U+826F}{U+597D}", "good"))


@pytest.fixture
def two_exports():
    """a.c and b.c have one prefix and one grid, and differ in a threshold."""
    model = load_model(TINY)
    export_c(model, "a.c")
    model.scope = replace(model.scope, novelty=replace(model.scope.novelty, threshold=1e3))
    export_c(model, "b.c")


@pytest.mark.skipif(not shutil.which("ar"), reason="needs ar")
def test_a_header_links_with_its_own_library_only(two_exports):
    def built(*arguments):
        return subprocess.run([CC, *arguments], capture_output=True).returncode == 0

    for name in "ab":
        assert built("-c", f"{name}.c")
        subprocess.run(["ar", "rcs", f"lib{name}.a", f"{name}.o"], check=True)
    test = "int main(void) { return eisdl_self_test(); }\n"
    Path("test_a.c").write_text(f'#include "a.h"\n{test}')
    Path("headless.c").write_text(f"int eisdl_self_test(void);\n{test}")
    Path("use_b.c").write_text('#include "b.h"\nvoid use(float *x) { eisdl_predict(x,x,0,x); }\n')
    for main in ("test_a.c", "headless.c"):
        assert built(main, "liba.a", "-lm", "-o", "main.exe")
        assert subprocess.run([Path("main.exe").resolve()]).returncode == 0
    assert not built("test_a.c", "libb.a", "-lm")
    assert not built("test_a.c", "use_b.c", "liba.a", "libb.a", "-lm")


def test_two_headers_of_one_prefix_or_a_stale_one_do_not_compile(two_exports):
    with pytest.raises(EisdlError, match="Two models have the prefix eisdl"):
        c_host.run(CC, '#include "b.h"\nint main(void) {}\n', Path("a.c"), ("-I.",))
    shutil.copy("b.h", "a.h")
    with pytest.raises(EisdlError, match=r"a\.h is from another export"):
        c_host.run(CC, "int main(void) {}\n", Path("a.c"))
