"""Large batches are read by quicker means than single values, and must give the same."""

import json
import random
import re

import pytest

from ctd_worker.flows.decoder import Decoder
from ctd_worker.flows.settings import InputSettings
from tests.support.collectors import CASES, FLOW, GOFLOW_V1_FIELDS
from tests.support.decoding import decode, encode, native, rows
from tests.support.goflow2 import goflow2_protobuf, protobuf, varint, with_prefix

pytestmark = pytest.mark.filterwarnings("error")
LARGE = 2100
"""Several runs of the JSON reader, with few enough samples to miss the odd values."""
JSON_CASES = [case for case, (_, value, _) in CASES.items() if value.startswith(b'{"')]
NUMBERS = (
    *("0", "7", "00", "07", "0.0", "0.5", "1.", ".5", "1.2.3", "-1", "-0", "+1", "1e3", "1E+2", "1 2", ""),
    *("12345678", "123456789", "1234567890123456", "12345678901234567", "9" * 19, "9" * 20, "9" * 300),
    *("0." + "3" * 19, "0." + "3" * 20, "9" * 19 + "." + "9" * 19),
    *("9007199254740993.0", "1768478400.1234567"),
    *("null", "true", '"5"', "[1]", "{}", '1,"src":"10.9.9.9"'),
)
STRINGS = (
    *("", " ", "-", "1.2.3.4", "255.255.255.255", "255.255.255.2555", "256.1.1.1", "01.002.3.4", "0.0.0.0"),
    *("1.2.3", "1.2.3.4,5", "1.2.3.4.5", " 1.2.3.4"),
    *("::", "::1", "2001:db8::1", "::ffff:1.2.3.4", "wAACAQ=="),
    *("tcp", "17", "é", "\t", "\0", "\x7f", "\\", '\\"', "\\u0031.2.3.4", 'a","b":"c', "x" * 248, "x" * 300),
)
VALUE = re.compile(rb'(?<=:)\s*(?:"(?P<string>[^"]*)"|(?P<number>[\d.]+))')


def outcome(decoded):
    flows = list(zip(decoded.flows.origin.tolist(), rows(decoded), strict=True))
    return flows, decoded.rejects, decoded.non_flow, decoded.excluded


def assert_read_as_in_small_batches(values):
    decoder = Decoder(InputSettings())
    pieces = [
        outcome(
            decoder.decode(values[start : start + 20], range(start, start + len(values[start : start + 20])))
        )
        for start in range(0, len(values), 20)
    ]
    flows, rejects, non_flow, excluded = zip(*pieces, strict=True)
    expected = [each for part in flows for each in part], [each for part in rejects for each in part]
    assert outcome(Decoder(InputSettings()).decode(values)) == (*expected, sum(non_flow), sum(excluded))


def damaged(value, rng):
    at = rng.randrange(len(value) + 1)
    return value[:at] + rng.randbytes(rng.randrange(3)) + value[at + rng.randrange(4) :]


def with_another_value(record, rng):
    place = rng.choice(list(VALUE.finditer(record)))
    other = rng.choice(STRINGS if place.lastgroup == "string" else NUMBERS)
    return record[: place.start(place.lastgroup)] + other.encode() + record[place.end(place.lastgroup) :]


def among(usual, odd):
    """The odd values after the first and at the very end, where they are not sampled."""
    return [usual, *odd[:-1], *[usual] * (LARGE - len(odd) - 1), odd[-1]]


@pytest.mark.parametrize("case", JSON_CASES)
def test_records_that_resemble_a_producers_usual_one(case):
    usual, rng = CASES[case][1], random.Random(case)
    odd = [
        change(usual, rng) for change in (with_another_value, with_another_value, damaged) for _ in range(40)
    ]
    assert_read_as_in_small_batches(among(usual, odd))


def test_every_odd_value_in_every_field_of_a_native_record():
    usual = encode(FLOW)
    odd = [
        usual[: place.start(place.lastgroup)] + other.encode() + usual[place.end(place.lastgroup) :]
        for place in VALUE.finditer(usual)
        for other in (STRINGS if place.lastgroup == "string" else NUMBERS)
    ]
    assert_read_as_in_small_batches(among(usual, odd))


def test_a_key_that_is_not_utf_8_is_refused_among_sound_records_as_it_is_alone():
    usual = CASES["goflow2 v2 JSON"][1]
    broken = usual.replace(b"sequence", b"seque\xb9ce")
    for values in ([broken], [usual] * 50 + [broken]):
        assert [reject.value for reject in decode(*values).rejects] == [broken]


@pytest.mark.parametrize(
    "extra",
    ['"sport": 1, "sport": 2', '"proto": "udp"', '"tcp_flags": ["SYN"]', '"dport": -1', '"x": {"src": 5}'],
)
def test_repeated_keys_names_arrays_and_constants_mean_the_same_in_a_large_batch(extra):
    usual = json.dumps(native())[:-1] + f", {extra}}}"
    assert_read_as_in_small_batches([usual.encode()] * LARGE)


def random_message(rng, order):
    fields = {**GOFLOW_V1_FIELDS, 9: rng.getrandbits(rng.choice((7, 14, 21, 28, 35, 56, 63, 64)))}
    fields |= {900: rng.getrandbits(rng.randint(1, 64)), 901: rng.randbytes(rng.choice((1, 127, 128, 300)))}
    encoded = [protobuf({number: fields[number]}) for number in order(fields) if rng.random() < 0.95]
    encoded += rng.choice(
        [
            *[[]] * 12,
            [protobuf({21: 53})],
            [varint(902 << 3 | 5) + bytes(4), varint(903 << 3 | 1) + bytes(8)],
            [protobuf({99_999: 1})],
            [varint(10 << 3 | 5) + bytes(4)],
            [b"\x50" + b"\x85" + b"\x80" * rng.randrange(12) + b"\0"],
        ]
    )
    return rng.choice((bytes, with_prefix))(b"".join(encoded))


@pytest.mark.parametrize(
    "order",
    [
        sorted,
        list,
        lambda fields: sorted(fields)[::-1],
        lambda fields: sorted(fields, key=lambda n: n * fields[9] % 97),
    ],
    ids=["ascending", "one order", "descending", "many orders"],
)
def test_protobuf_with_fields_left_out_repeated_and_damaged(order):
    rng = random.Random(1)
    values = [random_message(rng, order) for _ in range(600)]
    assert_read_as_in_small_batches(
        [damaged(value, rng) if rng.random() < 0.2 else value for value in values]
    )


@pytest.mark.parametrize("copies", [1, 30, 60], ids=["singly", "in order", "together"])
def test_a_number_that_does_not_end_within_ten_bytes_is_refused(copies):
    sound = protobuf(GOFLOW_V1_FIELDS)
    decoded = decode(*[sound + b"\x20\x01", sound + b"\x20" + b"\x80" * 10 + b"\x20\x01"] * copies)
    assert [reject.origin for reject in decoded.rejects] == list(range(1, 2 * copies, 2))


def test_a_protobuf_message_that_is_cut_short_takes_nothing_from_its_neighbour():
    whole = goflow2_protobuf(FLOW)[1:]
    assert_read_as_in_small_batches([value for end in range(len(whole)) for value in (whole, whole[:end])])


def test_the_order_of_fields_in_earlier_batches_changes_no_reading():
    rng, decoder = random.Random(2), Decoder(InputSettings())
    for order in (sorted, sorted, lambda fields: sorted(fields)[::-1], list, sorted):
        values = [random_message(rng, order) for _ in range(120)]
        singly = [flow for value in values for flow in rows(decode(value))]
        assert rows(decoder.decode(values)) == singly
