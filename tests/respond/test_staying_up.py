"""ExaBGP stops when its process keeps exiting, so under ExaBGP no mistake may end `respond`."""

import subprocess
import threading
from contextlib import closing
from itertools import count
from types import SimpleNamespace

from ctd_worker.respond.lifetime import Keeper
from ctd_worker.respond.monitor import Monitor
from ctd_worker.respond.service import Responder
from tests.support.bgp import ExaBgpHost
from tests.support.metrics import http_get
from tests.support.processes import CTD_WORKER, clean_environment
from tests.support.responding import PROTECT, event
from tests.support.system import free_port, wait_for
from tests.support.topics import produce

OWN = "[destination: 203.0.113.99/32]"
OWN_RULE = "flow { route own { match { destination 203.0.113.99/32; } then { discard; } } }\n    api {"


def test_one_process_reports_each_mistake_and_takes_the_mended_file(kafka, topic, router, spawn, tmp_path):
    produce(kafka, topic, [event()])
    good = {"bootstrap_servers": kafka, "output_topic": topic, "protect": PROTECT}
    host = ExaBgpHost(
        spawn, tmp_path, router, good | {"holt": "5m"}, lambda text: text.replace("api {", OWN_RULE), False
    )
    host.wait_until_unready("did you mean hold?")
    first = host.pid
    for change, first_line, words in [
        ({}, 'chat_webhook = "http://127.0.0.1/s3cret', "is not valid TOML"),
        ({"hold": "5 minuets"}, "", "hold in "),
        ({"protect": ["203.0.113.9/24"]}, "", "--protect: "),
        ({"exec": "/no/such"}, "", "/no/such is not a program"),
        ({"output_topic": "no-such-topic"}, "", "no-such-topic does not exist"),
    ]:
        host.configure(good | change, first_line)
        host.wait_until_unready(words)
        host.process.wait_for_log(words)
    assert host.metrics().value("ctd_respond_ready") == 0
    assert list(router.table()) == [OWN]

    host.configure(good)
    host.wait_until_ready()
    host.wait_for(lambda: len(router.table()) == 2, "the rule")
    assert host.pid == first
    assert "s3cret" not in host.process.log

    # A copy that cannot work must not leave the rules of the last one in place for ever.
    host.kill_respond()
    host.configure(good | {"holt": "5m", "max_age": "1s"})
    host.revive_respond(ready=False)
    host.wait_for(lambda: list(router.table()) == [OWN], "the withdrawal")
    assert host.process.stop() == 0


def test_a_mistake_in_the_run_line_does_not_stop_exabgp(router, spawn, tmp_path):
    def with_a_typo(text):
        return text.replace("--exabgp", "--exabgp --webhok http://127.0.0.1/s3cret")

    host = ExaBgpHost(spawn, tmp_path, router, {}, with_a_typo, ready=False)
    assert "s3cret" not in host.wait_until_unready("--webhok")
    assert host.process.stop() == 0


def test_where_exabgp_cannot_be_seen_its_pipes_keep_respond_up_until_they_close():
    port = free_port()
    command = [CTD_WORKER, "respond", "--exabgp", "--metrics-port", str(port), "http://127.0.0.1/s3cret"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes, env=clean_environment()) as process:
        wait_for(lambda: "extra argument" in http_get(port, "/readyz")[1], "the reason")
        _, log = process.communicate(timeout=30)
    assert process.returncode == 1
    assert b"s3cret" not in log


def test_elsewhere_a_mistake_ends_respond(ctd_worker):
    flag, value = (
        ctd_worker("respond", "--exabgp", "--holt"),
        ctd_worker("respond", "--exabgp", "--hold", "x"),
    )
    assert (flag.wait(), value.wait()) == (2, 1)


def test_a_config_file_that_is_a_pipe_is_read_only_once(spawn):
    process = spawn("sh", "-c", f"echo 'hold = \"soon\"' | {CTD_WORKER} respond --config /dev/stdin")
    assert process.wait() == 1
    assert "hold in /dev/stdin" in process.log


def test_a_bug_is_reported_and_followed_by_another_try(monkeypatch):
    stop, obstacles, changes = threading.Event(), [], []

    def run(_, outdated):
        changes.append(outdated())
        obstacles.append(monitor.health.why_unready())
        if len(obstacles) == 2:
            stop.set()
        raise KeyError("unforeseen")

    monkeypatch.setattr(Responder, "run", run)
    flags, exabgp = {"exec": "true", "metrics_port": "0"}, SimpleNamespace(gone=False, turn=lambda _: None)
    with closing(Monitor()) as monitor:
        Keeper(flags, {}, monitor, exabgp, stop, count(step=5).__next__).run()
    assert changes == [False, False]
    assert obstacles[1].startswith("a bug in ")
    assert obstacles[1].endswith("KeyError('unforeseen')")


def test_the_rules_of_an_earlier_run_outlast_a_mistake_until_max_age():
    world = SimpleNamespace(now=0, audits={})

    def pass_time(_):
        world.now += 1

    stop = SimpleNamespace(is_set=lambda: world.now >= 20, wait=pass_time)
    exabgp = SimpleNamespace(gone=False, turn=lambda wanted: world.audits.update({world.now: wanted}))
    flags = {"exabgp": True, "hold": "soon", "max_age": "10s", "metrics_port": "0"}
    with closing(Monitor()) as monitor:
        Keeper(flags, {}, monitor, exabgp, stop, lambda: world.now).run()
    assert [world.audits[now] for now in (1, 10, 12, 20)] == [None, None, (), ()]
