import hashlib
import shutil
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import unquote

import pytest

import bilby_nullstream as bn
from bilby_nullstream import InputError
from bilby_nullstream.cli.main import main
from bilby_nullstream.io.public import datasets
from bilby_nullstream.io.public import fetch as fetching
from bilby_nullstream.io.public.datasets import DATASETS, RemoteFile, dataset_files
from bilby_nullstream.io.public.fetch import fetch

CONTENTS = {"J0030+0451.feather": b"first", "J1909-3744.feather": b"second" * 50_000}


@pytest.fixture(autouse=True)
def closed_port(monkeypatch, tmp_path):
    """Whatever a test forgets, its requests and files stay here."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{bound.getsockname()[1]}"
        monkeypatch.setattr(fetching, "SERVER", address)
        monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("BILBY_NULLSTREAM_DATA", raising=False)
        monkeypatch.delenv("BILBY_NULLSTREAM_OFFLINE", raising=False)
        yield address


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if self.server.refusals:
            status, wait = self.server.refusals.pop(0)
            self.send_response(status)
            if wait:
                self.send_header("Retry-After", wait)
            return self.end_headers()
        body = self.server.files.get(unquote(self.path))
        self.send_response(404 if body is None else 200)
        self.send_header("Content-Length", len(body or b"") + self.server.withheld)
        self.end_headers()
        self.wfile.write(body or b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.files, served.asked, served.withheld, served.refusals = {}, [], 0, []
        served.url = f"http://127.0.0.1:{served.server_port}"
        threading.Thread(target=served.serve_forever, args=(0.01,)).start()
        yield served
        served.shutdown()


@pytest.fixture
def small_set(monkeypatch, server):
    entries = [
        RemoteFile(
            f"epta_dr2/{name}",
            "a/b",
            "c0",
            f"d/{name}",
            hashlib.sha256(body).hexdigest(),
            "epta-dr2",
        )
        for name, body in CONTENTS.items()
    ]
    monkeypatch.setattr(datasets, "registry", lambda: entries)
    server.files = {f"/a/b/c0/d/{name}": body for name, body in CONTENTS.items()}
    return server


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_files_are_downloaded_once_into_the_cache(small_set, tmp_path):
    folder = fetch("epta-dr2", mirror=small_set.url)
    assert folder == tmp_path / "cache" / "epta_dr2" and contents(folder) == CONTENTS
    (folder / "J0030+0451.feather").unlink()
    assert fetch("epta-dr2", mirror=small_set.url) == folder
    assert len(small_set.asked) == 3 and contents(folder) == CONTENTS


def test_the_named_folder_is_used_first(small_set, tmp_path, monkeypatch):
    monkeypatch.setenv("BILBY_NULLSTREAM_DATA", str(tmp_path / "mine"))
    assert fetch("epta-dr2", mirror=small_set.url) == tmp_path / "mine" / "epta_dr2"
    assert fetch("epta-dr2") == tmp_path / "mine" / "epta_dr2"
    assert contents(fetch("epta-dr2", tmp_path / "copy")) == CONTENTS
    assert len(small_set.asked) == 2


def test_the_command_prints_the_folder_progress_and_credit(small_set, tmp_path, capsys):
    assert main(["fetch", "epta-dr2", "--outdir", str(tmp_path), "--mirror", small_set.url]) == 0
    printed = capsys.readouterr()
    assert printed.out == f"{tmp_path / 'epta_dr2'}\n"
    assert "2/2" in printed.err and "European Pulsar Timing Array" in printed.err


def test_the_command_and_its_function_agree(small_set, tmp_path, capsys):
    assert main(["fetch", "epta-dr2", "--outdir", f"{tmp_path}/a", "--mirror", small_set.url]) == 0
    asked, found = list(small_set.asked), Path(capsys.readouterr().out.strip())
    folder = bn.fetch("epta-dr2", tmp_path / "b", mirror=small_set.url)
    assert found.relative_to(tmp_path / "a") == folder.relative_to(tmp_path / "b")
    assert contents(found) == contents(folder) == CONTENTS
    assert small_set.asked == 2 * asked


@pytest.mark.parametrize(
    ("body", "withheld", "message"),
    [(b"other", 0, "wrong checksum"), (None, 0, "status 404"), (b"fir", 2, "cannot download")],
)
def test_a_bad_download_leaves_no_file(small_set, tmp_path, body, withheld, message):
    small_set.files["/a/b/c0/d/J0030+0451.feather"], small_set.withheld = body, withheld
    with pytest.raises(InputError, match=message):
        fetch("epta-dr2", tmp_path, mirror=small_set.url)
    assert contents(tmp_path / "epta_dr2") == {}


def test_a_busy_server_is_waited_for(small_set, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    small_set.refusals = [(429, "30"), (429, None), (503, None)]
    assert contents(fetch("epta-dr2", tmp_path / "a", mirror=small_set.url)) == CONTENTS
    assert waits == [30, 4, 8] and len(small_set.asked) == 5
    small_set.refusals = [(429, None)] * 10
    with pytest.raises(InputError, match=r"status 429\. By hand"):
        fetch("epta-dr2", tmp_path / "b", mirror=small_set.url)
    assert len(small_set.refusals) == 3 and contents(tmp_path / "b" / "epta_dr2") == {}


def test_an_edited_file_is_neither_used_nor_replaced(small_set, tmp_path):
    edited = fetch("epta-dr2", mirror=small_set.url) / "J0030+0451.feather"
    edited.write_bytes(b"my edits")
    with pytest.raises(InputError, match="differs from the published file"):
        fetch("epta-dr2", mirror=small_set.url)
    assert edited.read_bytes() == b"my edits"


def test_offline_it_says_what_to_download_and_where_to_put_it(tmp_path, capsys):
    assert main(["fetch", "mdc2", "--outdir", str(tmp_path)]) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    page = "https://github.com/ipta/mdc2/tree/8d3d35cb30eab3f791d17e81d862c881792c5327/group1"
    assert f"66 files from {page}/dataset_3b into {tmp_path}/mdc2/dataset_3b_partim" in message
    assert f"group1_psr_noise.json from {page} into {tmp_path}/mdc2" in message
    assert main(["fetch", "mdc2", "--list"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 68


def test_a_download_is_announced_and_can_be_forbidden(small_set, monkeypatch, capsys):
    monkeypatch.setenv("BILBY_NULLSTREAM_OFFLINE", "1")
    with pytest.raises(InputError, match=r"forbids downloading 2 files of epta-dr2.*hand"):
        fetch("epta-dr2", mirror=small_set.url)
    assert small_set.asked == []
    monkeypatch.setenv("BILBY_NULLSTREAM_OFFLINE", "0")
    folder = fetch("epta-dr2", mirror=small_set.url)
    assert "downloading 2 files of epta-dr2 from 127.0.0.1" in capsys.readouterr().err
    monkeypatch.setenv("BILBY_NULLSTREAM_OFFLINE", "1")
    assert fetch("epta-dr2") == folder


def test_a_file_may_be_known_by_its_git_hash(server, monkeypatch):
    checksum = (
        "git:ce013625030ba8dba906f756967f9e9ca394464a"  # echo hello | git hash-object --stdin
    )
    entry = RemoteFile("ng15/x", "a/b", "c0", "x", checksum, "ng15")
    monkeypatch.setattr(datasets, "registry", lambda: [entry])
    server.files["/a/b/c0/x"] = b"hullo\n"
    with pytest.raises(InputError, match="wrong checksum"):
        fetch("ng15", mirror=server.url)
    server.files["/a/b/c0/x"] = b"hello\n"
    assert contents(fetch("ng15", mirror=server.url)) == {"x": b"hello\n"}


def test_a_file_with_no_checksum_must_arrive_whole(server, monkeypatch):
    monkeypatch.setattr(
        datasets, "registry", lambda: [RemoteFile("ng15/x", "a/b", "c0", "x", "", "ng15")]
    )
    for body, server.withheld, message in [(b"", 0, "is empty"), (b"hel", 3, "cannot download")]:
        server.files["/a/b/c0/x"] = body
        with pytest.raises(InputError, match=message):
            fetch("ng15", mirror=server.url)
    server.files["/a/b/c0/x"], server.withheld = b"hello\n", 0
    assert contents(fetch("ng15", mirror=server.url)) == {"x": b"hello\n"}


@pytest.mark.parametrize(
    ("name", "suffixes", "count"),
    [
        ("ng15", [".hdf5"], 67),
        ("ppta-dr3", [".par", ".tim"], 32),
        ("mdc2-1b", [".par", ".tim"], 33),
    ],
)
def test_a_set_has_all_its_pulsars(name, suffixes, count):
    for suffix in suffixes:
        assert len({x.path for x in dataset_files(name) if x.file.endswith(suffix)}) == count


def test_nanogravs_folder_brings_its_noise_and_background(data_folder, tmp_path):
    (tmp_path / "pulsars").mkdir()
    for name in ("J0557+1551.hdf5", "J1453+1902.hdf5"):
        (tmp_path / "pulsars" / name).symlink_to(data_folder / "ng15_60" / name)
    noise = tmp_path / "v1p1_all_dict.json"
    for name in (noise.name, "pulsar_distances_12p5.json"):
        (tmp_path / name).symlink_to(data_folder / "ng15" / name)
    array, plain = bn.read_array(tmp_path), bn.read_array(tmp_path / "pulsars", noise)
    assert [pulsar.noise for pulsar in array] == [pulsar.noise for pulsar in plain]
    assert array.pulsars[1].distance == plain.pulsars[1].distance == (1.146, 1.146)
    assert 10**array.background.log10_amplitude / 2.4e-15 == pytest.approx(1)
    assert "the noise in v1p1_all_dict.json" in array.notes[0]
    assert "lacks 65 of the release's files" in array.warnings[0]

    # What is given wins, and another noise model may hold the background itself.
    assert bn.read_array(tmp_path, background=-15).background.log10_amplitude == -15
    other = bn.read_array(tmp_path, {"J0557+1551_efac": 2}, distances={"J1453+1902": (2, 1)})
    assert other.background is None and not other.pulsars[0].noise.power_laws
    assert other.pulsars[1].distance == (2, 1) and "v1p1" not in other.notes[0]


@pytest.mark.skipif(not shutil.which("tempo2"), reason="tempo2 is not installed")
def test_the_pptas_folder_brings_its_noise_and_clock_file(data_folder):
    array = bn.read_array(data_folder / "ppta_dr3", include="J0030+0451")
    assert "the noise in noise, the clock files in clock" in array.notes[0]
    assert array.background is None and array.pulsars[0].noise.power_laws
    lacking = [x for x in dataset_files("ppta-dr3") if not (data_folder / x.file).exists()]
    assert any("release's files" in warning for warning in array.warnings) == bool(lacking)


def test_an_unknown_name_is_refused():
    with pytest.raises(InputError, match="choose from epta-dr2"):
        fetch("epta")


@pytest.mark.parametrize("name", DATASETS)
def test_the_real_files_match_their_checksums(data_folder, server, tmp_path, monkeypatch, name):
    entries = dataset_files(name)
    # The data folder keeps NANOGrav's pulsars in another place, and lacks those with no SHA-256.
    entries = [entry for entry in entries if len(entry.checksum) == 64]
    monkeypatch.setattr(datasets, "registry", lambda: entries)
    local = {e: data_folder / e.file.replace("ng15/pulsars", "ng15_60") for e in entries}
    for entry in entries:
        place = f"/{entry.repository}/{entry.commit}/{entry.path}"
        server.files[place] = local[entry].read_bytes()
    assert fetch(name, tmp_path, mirror=server.url).is_dir()
    assert len(server.asked) == len(entries) > 0
    for entry in entries:
        assert (tmp_path / entry.file).read_bytes() == local[entry].read_bytes()
