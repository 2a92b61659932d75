"""Events for `respond`, and receivers for what it sends."""

import json
import threading
import time
from contextlib import closing
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import msgspec
from confluent_kafka import Consumer, KafkaException, TopicPartition

from ctd_worker.config.respond import RespondSettings
from ctd_worker.detect.events import Filter, Summary, Traffic, format_time
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.notices import parse_notice
from ctd_worker.respond.scope import Scope
from tests.support.deployment import DEPLOY, load_yaml
from tests.support.sample_events import start_event
from tests.support.topics import client_settings

RESPOND_ALERTS = load_yaml(DEPLOY / "prometheus" / "respond-alerts.yml")["groups"][0]["rules"]
VICTIM = "203.0.113.10"
PROTECT = ("203.0.113.0/24", "2001:db8::/32")


def a_filter(*, safe=True, attack_share=0.9, **keys):
    return Filter(attack_share=attack_share, usual_share=0.0 if safe else 0.5, safe=safe, **keys)


NTP = a_filter(protocol=17, source_ports=(123, 123))
DNS = a_filter(protocol=17, source_ports=(53, 53), packet_bytes=(1000, 1500))
SYN = a_filter(protocol=6, destination_ports=(443, 443), tcp_flags_set=2, tcp_flags_clear=16, safe=False)


def a_scope(protect=PROTECT, ignore=(), **chosen):
    return Scope(RespondSettings(protect=tuple(protect), ignore=tuple(ignore), **chosen))


def conditions_of(protect=(), ignore=(), **chosen):
    return Conditions(a_scope(protect, ignore, **chosen))


def outgoing(kind="start", host=VICTIM, remote="198.18.0.0/16", **fields):
    """The arguments of `event` or `notice` for an attack that a local host sends."""
    flood = a_filter(protocol=17, destination_ports=(80, 80), sources=[host])
    usual = {"direction": "outgoing", "attackers": [host], "filters": [flood], "id": f"to {remote}"}
    return {"kind": kind, "victim": remote, **usual, **fields}


def event(kind="start", victim=VICTIM, *, at=None, filters=(NTP,), id="first", reason="quiet", **fields):
    """An event as it stands on the topic, dated `at` or now."""
    ends = kind == "end"
    fields |= {
        "id": id,
        "event": kind,
        "time": format_time(time.time() if at is None else at),
        "filters": [] if ends else list(filters),
        "summary": Summary(reason, 65, Traffic(2e5, 1.5e9, 400), 0, 0) if ends else None,
    }
    return msgspec.json.encode(start_event(victim, **fields))


def notice(kind="start", victim=VICTIM, *, at=0.0, published=None, partition=0, offset=0, **fields):
    return parse_notice(
        event(kind, victim, at=at, **fields), at if published is None else published, partition, offset
    )


@dataclass
class Post:
    path: str
    headers: dict
    body: bytes
    status: int

    @property
    def json(self):
        return json.loads(self.body)


class Receiver:
    """A webhook on loopback. `answer(body)` gives each status, and may block."""

    def __init__(self):
        self.posts = []
        self.answer = lambda body: 200
        self.headers = {}
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                status = receiver.answer(body)
                receiver.posts.append(Post(self.path, dict(self.headers), body, status))
                self.send_response(status)
                for name, value in receiver.headers.items():
                    self.send_header(name, value)
                self.end_headers()

            def do_GET(self):
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None
        self.url = f"http://127.0.0.1:{self._server.server_port}/hooks/s3cret-token"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    @property
    def accepted(self):
        """The kind and the victim of each event that got a 200."""
        return [(post.json["event"], post.json["victim"]) for post in self.posts if post.status == 200]

    def close(self):
        self._server.shutdown()
        self._server.server_close()


def saved_offset(cluster, group, topic):
    """The group's offset in the first partition, or None while no broker can say."""
    with closing(Consumer(client_settings(cluster) | {"group.id": group})) as consumer:
        try:
            return consumer.committed([TopicPartition(topic, 0)], 10)[0].offset
        except KafkaException:
            return None


def write_script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path
