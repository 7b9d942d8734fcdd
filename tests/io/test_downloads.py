import hashlib
import http.server
import threading

import pytest

import odl_caol
from odl_caol.io import downloads

CONTENT = b"sinogram" * 1000


@pytest.fixture
def replies(monkeypatch):
    """Serve one data file on the loopback; the list says how to answer each request."""
    script = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            reply = script.pop(0) if len(script) > 1 else script[0]
            if reply == "missing" or self.path != "/repo/commit/a%20b.mat":
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write({"whole": CONTENT, "cut": CONTENT[:99], "wrong": CONTENT[::-1]}[reply])

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    remote = downloads.RemoteFile("repo/commit/a%20b.mat", hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setattr(downloads, "data_files", lambda: {"set/a.mat": remote})
    monkeypatch.setattr("pooch.core.time.sleep", lambda _: None)
    monkeypatch.setenv("ODL_CAOL_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("ODL_CAOL_DATA", raising=False)
    yield script
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("script", [["whole"], ["cut", "wrong", "missing", "whole"]])
def test_a_download_succeeds_at_once_or_on_a_retry(replies, tmp_path, script):
    replies += script
    assert odl_caol.fetch_data("set/a.mat", tmp_path).read_bytes() == CONTENT
    replies[:] = ["missing"]
    assert odl_caol.fetch_data("set/a.mat", tmp_path) == tmp_path / "set" / "a.mat"


@pytest.mark.parametrize(
    ("reply", "cause"), [("wrong", "checksum"), ("cut", "Connection broken"), ("missing", "404")]
)
def test_a_failure_leaves_nothing_and_says_which_file_to_put_where(replies, tmp_path, reply, cause):
    replies.append(reply)
    with pytest.raises(
        OSError, match=f"{cause}.*a%20b.mat and save it as .*set.a.mat.*ODL_CAOL_DATA"
    ):
        odl_caol.fetch_data("set/a.mat", tmp_path)
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


def test_the_data_folder_comes_first_and_is_checked(replies, tmp_path, monkeypatch):
    replies.append("missing")
    monkeypatch.setenv("ODL_CAOL_DATA", str(tmp_path))
    (tmp_path / "set").mkdir()
    (tmp_path / "set" / "a.mat").write_bytes(CONTENT)
    assert odl_caol.fetch_data("set/a.mat", tmp_path / "unused") == tmp_path / "set" / "a.mat"
    (tmp_path / "set" / "a.mat").write_bytes(b"other")
    with pytest.raises(ValueError, match="not the published file"):
        odl_caol.fetch_data("set/a.mat", tmp_path / "unused")
