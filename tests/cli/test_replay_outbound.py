"""`replay --outbound`, from outside."""

import json

import jsonschema

from tests.support.rig import events_of, replay
from tests.support.system import ROOT


def test_a_spray_of_syns_is_one_incident_of_its_hosts_customer(tmp_path):
    customers = tmp_path / "customers.csv"
    customers.write_text("192.0.2.64/26,Acme\n")
    lines = [
        f"{1.7e9 + n / 100},192.0.2.66,45.{16 + n % 16}.{n % 251}.{n % 241},2000,88000,6,{2000 + n},80,2"
        for n in range(3000)
    ]
    flows = "\n".join(["ts,src,dst,packets,bytes,proto,sport,dport,tcp_flags", *lines]).encode()
    events = events_of(flows, "--outbound", "--protect", "192.0.2.0/24", "--customers", customers)
    assert [event["event"] for event in events] == ["start", "update"]
    schema = json.loads((ROOT / "docs/event.schema.json").read_text())
    for event in events:
        jsonschema.validate(event, schema)
        told = [event[key] for key in ("direction", "victim", "attackers", "customers")]
        assert told == ["outgoing", "45.16.0.0/12", ["192.0.2.66"], ["Acme"]]


def test_it_says_that_it_needs_protect():
    result = replay(b"", "--outbound")
    assert result.returncode != 0
    assert b"--outbound needs --protect" in result.stderr
