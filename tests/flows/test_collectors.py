"""Constructed captures, through real exporters and collectors on the manual's settings, and real Kafka."""

import json
import os
import re
import shutil
import signal
import socket
import struct
from ipaddress import IPv4Address

import pytest

from tests.support import datagrams
from tests.support.decoding import NOON
from tests.support.system import ROOT, free_port, require_tool, wait_for
from tests.support.topics import create_topic, read_json, read_topic, unique_name

COLLECTORS = ROOT / "deploy" / "collectors"
GUIDE = (ROOT / "docs" / "guide.md").read_text()
RATE, SAMPLES = 1000, 200
"""The rate is that of the guide's softflowd."""
VICTIM = "192.0.2.10"
CLIENTS = [f"198.51.100.{host}" for host in range(1, 11)]
BOTS = [f"198.18.{host // 200}.{host % 200 + 1}" for host in range(400)]
SYN, ACK = 0x02, 0x10


def constructed_traffic():
    """(second, source, flags): regular clients for three minutes, and a SYN flood in the third."""
    for second in range(180):
        yield from ((second, client, ACK) for client in CLIENTS)
        if 120 <= second < 140:
            yield from ((second, bot, SYN) for bot in BOTS[second % 2 :: 2])


def write_capture(path, packets):
    with path.open("wb") as capture:
        capture.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, 1))
        for second, source, flags in packets:
            ethernet = bytes.fromhex("020000000002 020000000001 0800")
            ends = IPv4Address(source).packed + IPv4Address(VICTIM).packed
            ip = struct.pack(">BBHHHBBH", 0x45, 0, 40, 0, 0, 64, 6, 0) + ends
            tcp = struct.pack(">HHIIBBHHH", 40_000, 443, 0, 0, 0x50, flags, 8192, 0, 0)
            capture.write(struct.pack("<IIII", NOON + second, 0, 54, 54) + ethernet + ip + tcp)


def pmacct_config(name, kafka, topic):
    """A shipped configuration that writes to this topic."""
    config = (COLLECTORS / name).read_text()
    host, port = kafka.split(",")[0].rsplit(":", 1)
    for key, value in {"kafka_broker_host": host, "kafka_broker_port": port, "kafka_topic": topic}.items():
        config = re.sub(rf"(?m)^{key}: .*", f"{key}: {value}", config)
    return config


def test_a_flood_in_a_capture_is_detected(kafka, ctd_worker, spawn, tmp_path):
    pmacctd = require_tool("pmacctd", "pmacct")
    flows, detections = create_topic(kafka, partitions=3), unique_name("detections")
    packets = list(constructed_traffic())
    write_capture(tmp_path / "flood.pcap", packets)
    (tmp_path / "pmacctd.conf").write_text(pmacct_config("pmacctd.conf", kafka, flows))

    # Through a pipe, since a purge while pmacctd is reading a regular file cuts the reading short.
    os.mkfifo(tmp_path / "wire")
    spawn("cp", "flood.pcap", "wire", cwd=tmp_path)
    collector = spawn(pmacctd, "-f", "pmacctd.conf", "-I", "wire", "-W", cwd=tmp_path)
    collector.wait_for(lambda: len(read_topic(kafka, flows)) == len(packets), "every packet's record", 60)
    collector.stop()

    topics = "--input-topic", flows, "--output-topic", detections, "--group", unique_name("pmacct")
    worker = ctd_worker(
        "run", "--bootstrap-servers", kafka, *topics, "--metrics-port", "0", "--from-beginning", "--until-end"
    )
    assert worker.wait(90) == 0
    (start,) = [event for event in read_json(kafka, detections) if event["event"] == "start"]
    assert start["victim"] == VICTIM
    assert "2026-01-15T12:02:00" < start["time"] < "2026-01-15T12:02:11"
    assert set(start["attackers"]) == set(BOTS)


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    """Five seconds of SYNs from nine clients. Nine does not divide the rate, so all of them are sampled."""
    path, count = tmp_path_factory.mktemp("capture") / "syns.pcap", RATE * SAMPLES
    write_capture(path, ((5 * index // count, CLIENTS[index % 9], SYN) for index in range(count)))
    return path


class Recipe:
    """An exporter and a collector, joined by a UDP port on loopback, and the topic that they fill."""

    def __init__(self, kafka, spawn, capture, folder):
        self._kafka, self._spawn, self._capture, self._folder = kafka, spawn, capture, folder
        self._topic, self._port = create_topic(kafka), free_port()
        self._daemons = []

    def stop(self):
        """Killing pmacct would leave its plugin's process behind."""
        for daemon in self._daemons:
            daemon.send(signal.SIGINT)
        for daemon in self._daemons:
            daemon.wait(30)

    def _start(self, *command):
        self._daemons.append(self._spawn(*command))
        return self._daemons[-1]

    def start_pmacct(self, daemon, *, with_forwarding_status=False):
        config = pmacct_config("nfacctd.conf", self._kafka, self._topic)
        if with_forwarding_status:
            config = config.replace("\n!aggregate", "\naggregate").replace("/etc/pmacct", str(COLLECTORS))
        path = self._folder / "collector.conf"
        path.write_text(re.sub(r"(?m)^nfacctd_port.*", f"{daemon}_port: {self._port}", config))
        collector = self._start(require_tool(daemon, "pmacct"), "-f", path, "-L", "127.0.0.1")
        # The Kafka plugin is a process of its own, and may start after the core has begun to listen.
        for sign_of_life in ("waiting for", "Purging cache"):
            collector.wait_for_log(sign_of_life)

    def start_goflow2(self, scheme):
        # Debian has no package of it, so CI does without.
        if not shutil.which("goflow2"):
            pytest.skip("goflow2 is not installed: docs/contributing.md says how to get it")
        flags = f"-listen={scheme}://127.0.0.1:{self._port}", f"-addr=127.0.0.1:{free_port()}"
        topic = f"-transport.kafka.brokers={self._kafka}", f"-transport.kafka.topic={self._topic}"
        self._start(COLLECTORS / "goflow2.sh", *flags, *topic).wait_for_log("starting collection")

    def send_ipfix(self):
        (line,) = re.findall(r"(?m)^softflowd -i eth0 -n \S+ (.*)", GUIDE)
        ends = "-r", self._capture, "-n", f"127.0.0.1:{self._port}"
        foreground = "-d", "-c", "none", "-p", self._folder / "softflowd.pid"
        assert self._spawn(require_tool("softflowd"), *ends, *foreground, *line.split()).wait() == 0

    def send_sflow(self):
        path = self._folder / "probe.conf"
        path.write_text(
            f"plugins: sfprobe\nsampling_rate: {RATE}\n"
            f"sfprobe_receiver: 127.0.0.1:{self._port}\nsfprobe_agentip: 127.0.0.1\n"
        )
        self._start(require_tool("pmacctd", "pmacct"), "-f", path, "-I", self._capture, "-W")

    def send(self, *datagrams):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for datagram in datagrams:
                sender.sendto(datagram, ("127.0.0.1", self._port))

    def inspect(self, ctd_worker, samples, *flags):
        """The flows as the worker reads them, and its log, once they hold this many sampled packets."""

        def read():
            topic = "--bootstrap-servers", self._kafka, "--input-topic", self._topic
            process = ctd_worker("inspect", *topic, "--until-end", *flags)
            assert process.wait() == 0
            flows = [json.loads(line) for line in process.stdout.splitlines()]
            seen = sum(flow["packets"] / flow.get("scaled_by", 1) for flow in flows)
            return (flows, process.log) if seen >= samples else None

        wait_for(lambda: read_topic(self._kafka, self._topic), "the first record")
        return wait_for(read, "every sample")


@pytest.fixture
def recipe(kafka, spawn, capture, tmp_path):
    recipe = Recipe(kafka, spawn, capture, tmp_path)
    yield recipe
    recipe.stop()


def traits(flows):
    return {(flow["dst"], flow["dport"], flow["tcp_flags"], flow.get("scaled_by", 1)) for flow in flows}


def test_softflowds_rate_comes_through_nfacctd(recipe, ctd_worker):
    recipe.start_pmacct("nfacctd")
    recipe.send_ipfix()
    flows, _ = recipe.inspect(ctd_worker, SAMPLES)
    assert traits(flows) == {(VICTIM, 443, SYN, RATE)}
    assert sum(flow["packets"] for flow in flows) == RATE * SAMPLES
    assert all(NOON <= flow["ts"] <= NOON + 5 for flow in flows)


def test_softflowds_rate_is_lost_in_goflow2_which_the_worker_says(recipe, ctd_worker):
    recipe.start_goflow2("netflow")
    recipe.send_ipfix()
    flows, log = recipe.inspect(ctd_worker, SAMPLES)
    assert traits(flows) == {(VICTIM, 443, SYN, 1)}
    assert "set --exporter-rate" in log
    flows, log = recipe.inspect(ctd_worker, SAMPLES, "--exporter-rate", f"127.0.0.1={RATE}")
    assert sum(flow["packets"] for flow in flows) == RATE * SAMPLES
    assert "set --exporter-rate" not in log


@pytest.mark.parametrize("collector", ["sfacctd", "goflow2"])
def test_the_rate_of_sflow_comes_through(recipe, ctd_worker, collector):
    if collector == "goflow2":
        recipe.start_goflow2("sflow")
    else:
        recipe.start_pmacct(collector)
    recipe.send_sflow()
    # The probe samples at random, and holds its last datagram back.
    flows, _ = recipe.inspect(ctd_worker, SAMPLES // 2)
    assert traits(flows) == {(VICTIM, 443, SYN, RATE)}
    assert sum(flow["packets"] for flow in flows) < 1.5 * RATE * SAMPLES


@pytest.mark.parametrize("daemon", ["nfacctd", "sfacctd"])
def test_ingress_and_drops_come_through_pmacct(recipe, ctd_worker, daemon):
    recipe.start_pmacct(daemon, with_forwarding_status=daemon == "nfacctd")
    sent = [datagrams.ipfix(1), datagrams.ipfix(4)] if daemon == "nfacctd" else [datagrams.sflow()]
    recipe.send(*sent)
    flows, _ = recipe.inspect(ctd_worker, len(sent))
    keys = ("exporter", "in_interface", "src_as", "forwarding_status")
    expected = ["127.0.0.1", datagrams.INTERFACE, datagrams.ASN, "dropped"]
    assert [[flow[key] for key in keys] for flow in flows] == [expected] * len(sent)
