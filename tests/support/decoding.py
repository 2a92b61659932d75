"""Decoding in tests: values or a file in, plain records out."""

import io
import json
import logging

from ctd_worker.flows.decoder import Decoded, Decoder
from ctd_worker.flows.files import read_file
from ctd_worker.flows.native import to_json_lines
from ctd_worker.flows.notices import Notices
from ctd_worker.flows.records import Flows
from ctd_worker.flows.settings import InputSettings

NOON = 1_768_478_400
"""2026-01-15T12:00:00Z."""
CLIENT, SERVER = "198.51.100.7", "192.0.2.10"
DETAILS = ("packet_size", "framing", "averaged", "has_flags", "has_ports", "untimed", "from_header")
DETAILS += (
    "exporter",
    "received_at",
    "clock_lead",
    "sampling_rate",
    "in_interface",
    "src_as",
    "forwarding_status",
)


def native(**fields):
    return {"ts": NOON, "src": CLIENT, "dst": SERVER, **fields}


def encode(value):
    if isinstance(value, dict | list):
        value = json.dumps(value)
    return value.encode() if isinstance(value, str) else value


def decode(*values, **settings):
    """Decode one batch of bytes, text, None or anything that JSON can hold."""
    return Decoder(InputSettings(**settings)).decode([encode(value) for value in values])


def read(data, **settings):
    """Decode a whole file, as one batch."""
    parts = list(read_file(io.BytesIO(encode(data)), InputSettings(**settings))) or [decode()]
    return Decoded(
        Flows.concatenate([part.flows for part in parts]),
        [reject for part in parts for reject in part.rejects],
        sum(part.non_flow for part in parts),
        sum(part.excluded for part in parts),
        parts[0].format,
    )


def told(*batches, level=logging.WARNING, **settings):
    """What one decoder says about lists of values, or about a file's text."""
    lines = []
    notices = Notices(lambda its_level, text: lines.append(text) if its_level == level else None)
    decoder = Decoder(InputSettings(**settings), notices)
    for batch in batches:
        if isinstance(batch, list):
            decoder.decode([encode(value) for value in batch])
        else:
            list(read_file(io.BytesIO(encode(batch)), InputSettings(**settings), notices))
    return lines


def rows(decoded, *keys):
    """The flows as `inspect` prints them, less the DETAILS, or as tuples of some of their fields."""
    records = [json.loads(line) for line in to_json_lines(decoded.flows).splitlines()]
    if keys:
        return [tuple(record.get(key) for key in keys) for record in records]
    return [{key: value for key, value in record.items() if key not in DETAILS} for record in records]


def only_flow(value, **settings):
    decoded = decode(value, **settings)
    assert decoded.rejects == []
    (record,) = rows(decoded)
    return record


def only_reject(value, **settings):
    decoded = decode(value, **settings)
    assert (len(decoded.flows), decoded.non_flow) == (0, 0)
    (reject,) = decoded.rejects
    return reject
