import functools
import hashlib
import threading
import time
from dataclasses import replace
from email.utils import formatdate
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from eisdl.cli import main
from eisdl.datasets import download as module
from eisdl.datasets.catalog import PUBLIC
from eisdl.datasets.download import download_dataset, registry, status
from eisdl.errors import EisdlError

FILES = {"a.csv": b"1,2\n", "B01/EIS measurements/x (2).csv": b"3,4\n"}
TWIN = "B04/EIS measurements/x (2).csv"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A loopback server with a two-file dataset in the place of lfp."""
    for path, content in FILES.items():
        (tmp_path / "served/lfp" / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "served/lfp" / path).write_bytes(content)
    checksums = {path: hashlib.sha256(content).hexdigest() for path, content in FILES.items()}
    monkeypatch.setattr(module, "registry", lambda name: checksums)
    monkeypatch.setenv("EISDL_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(module, "_BACKOFF_S", (0.001, 0.001))

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            """Requests for a.csv meet `server.faults` first."""
            if self.path != "/lfp/a.csv" or not self.server.faults:
                return super().do_GET()
            fault = self.server.faults.pop(0)
            if fault == "silence":
                return self.rfile.read()  # until the client hangs up
            self.send_response(fault[0])
            for header in fault[1].items():
                self.send_header(*header)
            return self.end_headers()

        def log_request(self, *args):
            self.server.requests.append(self.path)

        def log_error(self, *args):
            pass

    handler = functools.partial(Handler, directory=tmp_path / "served")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.faults, server.checksums = [], checksums
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_only_missing_and_damaged_files_are_fetched(mirror, tmp_path, capsys):
    folder, command = tmp_path / "data/lfp", ["data", "lfp", "--mirror", mirror.url]
    assert status("lfp") == "not downloaded"
    assert main(command) == 0
    assert contents(folder) == FILES
    assert "2/2" in capsys.readouterr().err
    assert status("lfp") == "complete"

    (folder / "a.csv").write_bytes(b"1,")
    assert status("lfp") == "1 damaged of 2 files"
    mirror.requests.clear()
    assert main(command) == 0
    assert contents(folder) == FILES
    assert mirror.requests == ["/lfp/a.csv"]


def test_files_unpacked_by_hand_at_another_depth_are_not_fetched_again(mirror, tmp_path):
    download_dataset("lfp", tmp_path / "data/lfp/archive", mirror=f"{mirror.url}/lfp")
    mirror.requests.clear()
    download_dataset("lfp", mirror=f"{mirror.url}/lfp")
    assert not mirror.requests


@pytest.mark.parametrize(("content", "cause"), [(None, "answered 404"), (b"<html>", "checksum")])
def test_a_failure_names_the_doi_and_folder_and_keeps_no_bad_file(
    mirror, tmp_path, capsys, content, cause
):
    served = tmp_path / "served/lfp/a.csv"
    served.unlink() if content is None else served.write_bytes(content)
    assert main(["data", "lfp", "--mirror", mirror.url]) == 1
    message = capsys.readouterr().err.splitlines()[-1]
    assert cause in message
    assert mirror.requests.count("/lfp/a.csv") == 1
    assert "10.17632/cb887gkmxw" in message
    assert str(tmp_path / "data/lfp") in message
    assert contents(tmp_path / "data/lfp").items() < FILES.items()


@pytest.mark.parametrize("depth", ["", "archive"])
def test_a_file_published_twice_is_fetched_twice(mirror, tmp_path, depth):
    folder = tmp_path / "data/lfp"
    download_dataset("lfp", folder / depth, mirror=f"{mirror.url}/lfp")
    (tmp_path / "served/lfp" / TWIN).parent.mkdir(parents=True)
    (tmp_path / "served/lfp" / TWIN).write_bytes(b"3,4\n")
    mirror.checksums[TWIN] = mirror.checksums[TWIN.replace("B04", "B01")]
    assert status("lfp") == "1 missing of 3 files"
    download_dataset("lfp", mirror=f"{mirror.url}/lfp")
    assert (folder / TWIN).read_bytes() == b"3,4\n"
    assert status("lfp") == "complete"

    (folder / depth / TWIN.replace("B04", "B01")).unlink()
    assert status("lfp") == "1 missing of 3 files"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ((429, {}), "answered 429"),
        ((503, {"Retry-After": "soon"}), "answered 503"),
        ((200, {"Content-Length": "99"}), "closed the connection early"),
        ("silence", "silent for 0.2 s"),
    ],
)
def test_a_passing_fault_is_retried_but_not_forever(mirror, monkeypatch, fault, cause):
    if fault == "silence":
        monkeypatch.setattr(module, "_TIMEOUT_S", 0.2)
    mirror.faults += [fault] * 4
    with pytest.raises(EisdlError, match=cause):
        download_dataset("lfp", mirror=f"{mirror.url}/lfp")
    monkeypatch.setattr(module, "_BACKOFF_S", (0.001,) * 50)
    assert contents(download_dataset("lfp", mirror=f"{mirror.url}/lfp")) == FILES
    assert not mirror.faults


def test_retry_after_is_honoured(mirror):
    mirror.faults.append((429, {"Retry-After": "1"}))
    began = time.monotonic()
    assert contents(download_dataset("lfp", mirror=f"{mirror.url}/lfp")) == FILES
    assert time.monotonic() - began >= 1


@pytest.mark.parametrize("as_date", [False, True])
def test_a_long_wait_is_left_to_the_user(mirror, as_date):
    wait = formatdate(time.time() + 3590, usegmt=True) if as_date else "3590"
    mirror.faults.append((429, {"Retry-After": wait}))
    with pytest.raises(EisdlError, match=r"asks for a wait of 35\d\d s"):
        download_dataset("lfp", mirror=f"{mirror.url}/lfp")
    assert mirror.requests.count("/lfp/a.csv") == 1


def test_a_server_that_has_stopped_gives_a_short_cause(mirror):
    mirror.shutdown()
    mirror.server_close()
    with pytest.raises(EisdlError, match=r"downloaded: Connection refused\. Run"):
        download_dataset("lfp", mirror=mirror.url)


def test_the_shipped_registries_list_every_file():
    counts = {name: len(registry(name)) for name in PUBLIC}
    assert counts == {"perugia": 2, "lfp": 440, "panasonic": 60, "zhang": 24, "nrel": 1, "uct": 122}


def test_optional_files_have_their_own_mirror_and_may_fail(mirror, tmp_path, monkeypatch, caplog):
    def with_second_mirror(path):
        optional = {"B01": f"{mirror.url}/{path}"}
        source = replace(PUBLIC["lfp"], mirror=f"{mirror.url}/lfp", optional=optional)
        monkeypatch.setitem(PUBLIC, "lfp", source)
        download_dataset("lfp")
        return status("lfp")

    (tmp_path / "served/lfp/B01").rename(tmp_path / "served/second")
    assert with_second_mirror("nowhere") == "complete, but for 1 optional files"
    assert "lfp loads without it" in caplog.text
    assert with_second_mirror("second") == "complete"


def test_listing_and_unknown_names(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("EISDL_DATA_DIR", str(tmp_path))
    assert main(["data"]) == 0
    assert capsys.readouterr().out.count("not downloaded") == 6
    assert main(["data", "perugai"]) == 1
    assert "perugia, lfp" in capsys.readouterr().err
