"""A real Alertmanager with the shipped example, whose receivers are a server of ours on loopback."""

import json
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.support.deployment import DEPLOY
from tests.support.metrics import http_get
from tests.support.system import free_port, require_tool


class Told(NamedTuple):
    receiver: str
    status: str
    labels: dict
    summary: str


class Alertmanager:
    def __init__(self, port, told):
        self.port, self.address, self._told = port, f"127.0.0.1:{port}", told

    def told(self, receiver):
        return [each for each in self._told if each.receiver == receiver]

    def fire(self, alerts):
        """Each alert is its labels."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=10)
        body = json.dumps([{"labels": labels} for labels in alerts])
        connection.request("POST", "/api/v2/alerts", body, {"Content-Type": "application/json"})
        assert connection.getresponse().status == 200
        connection.close()

    def inhibited(self):
        alerts = json.loads(http_get(self.port, "/api/v2/alerts")[1])
        return [alert["labels"] for alert in alerts if alert["status"]["inhibitedBy"]]


@contextmanager
def running_alertmanager(spawn, directory):
    program, told = require_tool("prometheus-alertmanager"), []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            for alert in json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"]:
                summary = alert["annotations"].get("summary", "")
                told.append(Told(self.path[1:], alert["status"], alert["labels"], summary))
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as receiver:
        threading.Thread(target=receiver.serve_forever, args=(0.05,), daemon=True).start()
        example = (DEPLOY / "alertmanager" / "alertmanager.yml").read_text()
        assert example.count("://") == example.count("://127.0.0.1:5001/") == 2
        config, port = directory / "alertmanager.yml", free_port()
        config.write_text(example.replace(":5001/", f":{receiver.server_port}/"))
        server = spawn(
            program,
            f"--config.file={config}",
            f"--storage.path={directory / 'alertmanager'}",
            f"--web.listen-address=127.0.0.1:{port}",
            "--cluster.listen-address=",
        )
        try:
            server.wait_for(lambda: http_get(port, "/-/ready")[0] == 200, "Alertmanager to be ready")
            yield Alertmanager(port, told)
        finally:
            server.kill()
            receiver.shutdown()
