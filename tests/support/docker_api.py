"""A stand-in for the part of Docker's HTTP API that testcontainers uses. It runs no container."""

import json
import re
import socket
import struct
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

_LOG = b"Started!\n[KafkaRaftServer nodeId=1] Kafka Server started\n"
"""What testcontainers' reaper and Kafka each print once they are ready."""


class DockerApi(ThreadingHTTPServer):
    def __init__(self, reaper_port):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"tcp://127.0.0.1:{self.server_port}"
        self.reaper_port = reaper_port
        self.containers = []
        """The body of each request to create one. A container's id is its place in this list."""
        self.actions = []
        """Pairs of "pull", "start" or "remove" and an image, in order."""


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, reply = self._route(re.sub(r"^/v[\d.]+", "", url.path), parse_qs(url.query), body)
        content = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_DELETE = answer

    def _route(self, path, query, body):
        api = self.server
        match self.command, path.strip("/").split("/"):
            case "GET", ["_ping"]:
                return 200, b"OK"
            case "GET", ["version"]:
                return 200, {"ApiVersion": "1.47", "Version": "27.5.1"}
            case "GET", ["images", *name, "json"] if ("pull", "/".join(name)) in api.actions:
                return 200, {"Id": "sha256:0"}
            case "POST", ["images", "create"]:
                api.actions.append(("pull", f"{query['fromImage'][0]}:{query['tag'][0]}"))
                return 200, {"status": "Downloaded"}
            case "POST", ["containers", "create"] if ("pull", json.loads(body)["Image"]) in api.actions:
                api.containers.append(json.loads(body))
                return 201, {"Id": str(len(api.containers) - 1)}
            case "GET", ["containers", "json"]:
                return 200, []
            case "GET", ["containers", number, "json"]:
                ports = {"8080/tcp": [{"HostIp": "127.0.0.1", "HostPort": str(api.reaper_port)}]}
                state = {"State": {"Status": "running"}, "NetworkSettings": {"Ports": ports}}
                return 200, {"Id": number, "Config": {"Tty": False}, **state}
            case "GET", ["containers", _, "logs"]:
                # A log comes in frames, each with the number of its stream and its length.
                return 200, struct.pack(">BxxxI", 1, len(_LOG)) + _LOG
            case "POST", ["containers", number, "start"]:
                api.actions.append(("start", api.containers[int(number)]["Image"]))
                return 204, b""
            case "DELETE", ["containers", number]:
                api.actions.append(("remove", api.containers[int(number)]["Image"]))
                return 204, b""
        return 404, {"message": f"No such image or route: {path}"}

    def log_message(self, *_):
        """Requests are not logged."""


@contextmanager
def docker_api():
    """Yield a running DockerApi. A listening socket stands in for the reaper, which is only written to."""
    with socket.create_server(("127.0.0.1", 0)) as reaper, DockerApi(reaper.getsockname()[1]) as api:
        threading.Thread(target=api.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield api
        finally:
            api.shutdown()
