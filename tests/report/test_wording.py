from typing import get_args, get_type_hints

import pytest

from ctd_worker.detect.events import Excess, Vector
from ctd_worker.report import wording


@pytest.mark.parametrize(
    ("value", "text"), [(0, "0"), (0.25, "0.25"), (999, "999"), (999.7, "1k"), (12_549, "12.5k"), (2e9, "2G")]
)
def test_quantity(value, text):
    assert wording.quantity(value) == text


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0.25, "0.25 s"),
        (45, "45 s"),
        (59.7, "1 min"),
        (125, "2 min 5 s"),
        (3605, "1 h"),
        (273_600, "3 d 4 h"),
    ],
)
def test_duration(seconds, text):
    assert wording.duration(seconds) == text


@pytest.mark.parametrize(
    ("part", "text"),
    [
        (0, "0%"),
        (1e-5, "<0.1%"),
        (0.004, "0.4%"),
        (0.0099, "1%"),
        (0.666, "67%"),
        (0.996, "99.6%"),
        (0.9999, ">99.9%"),
        (1, "100%"),
    ],
)
def test_a_share_is_not_rounded_to_none_or_all(part, text):
    assert wording.share(part) == text


@pytest.mark.parametrize(
    ("protocol", "name"),
    [
        (47, "GRE flood"),
        (50, "ESP flood"),
        (253, "IP protocol 253 flood"),
        (0, "Unknown vector"),
        (None, "Unknown vector"),
    ],
)
def test_a_flood_of_another_protocol_is_named_after_it(protocol, name):
    assert wording.vector_name(Vector("unknown", protocol)) == name


EXCESSES = {
    "packets_per_second": "All traffic: 12.3k pkt/s, over the limit of 2k pkt/s",
    "bits_per_second": "All traffic: 12.3 kbit/s, over the limit of 2 kbit/s",
    "connections_per_second": "All traffic: 12.3k connections/s, over the limit of 2k connections/s",
    "sources": "All traffic: 12,345 sources, over the limit of 2,000 sources",
}


@pytest.mark.parametrize("unit", get_args(get_type_hints(Excess)["unit"]))
def test_an_excess_has_its_unit(unit):
    assert wording.excess(Excess("all traffic", unit, 12_345, 2000)) == EXCESSES[unit]
