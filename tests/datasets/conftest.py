import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        self.send_response(server.status)
        if server.length is not None:
            self.send_header("Content-Length", str(server.length))
        self.end_headers()
        self.wfile.write(server.body)
        if server.stall:
            server.closing.wait(10)

    def log_message(self, *args):
        """Keep the test output quiet."""


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/data"
        self.requests = 0
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def reply(self, body, *, length="exact", status=200, stall=False):
        self.body, self.status, self.stall = body, status, stall
        self.length = len(body) if length == "exact" else length

    def close(self):
        self.closing.set()
        self.shutdown()
        self.server_close()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache folder, with no data folder, offline switch or proxy in the way."""
    for name in ("BINNO_DATA", "BINNO_OFFLINE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("BINNO_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def server(cache):
    """A web server on loopback."""
    running = Server()
    yield running
    running.close()
