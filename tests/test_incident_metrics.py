import pytest
from prometheus_client import generate_latest

from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import OpenIncident
from ctd_worker.incident_metrics import INCIDENTS_SHOWN
from ctd_worker.metrics import Metrics
from tests.support import metrics as scraping
from tests.support.sampled import Sampled
from tests.support.traffic import DEFAULT_POLICY, EPOCH, SERVER


def incident(number, peak=1000.0, now=None, **fields):
    now = peak if now is None else now
    peaks = {"peak_packets_per_second": peak, "peak_bits_per_second": 8 * peak}
    return OpenIncident(
        f"10.0.{number // 256}.{number % 256}", "udp_flood", now, 8 * now, 1, **peaks | fields
    )


def shown(incidents, metrics=None):
    metrics = metrics or Metrics()
    metrics.incidents.show(incidents)
    return scraping.Metrics(generate_latest(metrics.registry).decode())


def test_every_customer_is_paged_for_however_many_incidents_are_open():
    many = [incident(n, 5000 + n, customers=("Big",)) for n in range(1000)]
    small, paused = incident(2000, 10, customers=("Small",)), incident(2001, 9000, 0, customers=("Big",))
    transfer = incident(2002, 1e6, doubtful=True)
    found = shown([*many, small, paused, transfer])

    victims = {each.labels["victim"] for each in found.series("ctd_incident_packets_per_second")}
    assert victims == {each.victim for each in [small, paused, *many[2 - INCIDENTS_SHOWN :]]}
    assert found.value("ctd_customer_incidents", customer="Big") == 1001
    assert found.value("ctd_customer_incident_packets_per_second", customer="Big") == sum(range(5000, 6000))
    assert (found.value("ctd_active_incidents"), found.value("ctd_doubtful_incidents")) == (1003, 1)
    assert found.value("ctd_bound_reached_total", bound="incident_series") == 1003 - INCIDENTS_SHOWN


def test_series_are_removed_at_the_end():
    metrics = Metrics()
    assert shown([incident(1, customers=("A",))], metrics).value("ctd_incident_doubtful") == 0
    assert not [each for each in shown([], metrics).samples if "customer" in each.labels]


def test_labels_keep_names_as_text_and_tell_the_senders_of_one_victim_apart():
    name = 'Müller "&" {Söhne}\\\n'
    senders = [incident(1, direction="outgoing", attacker=f"192.0.2.{n}", customers=(name,)) for n in (1, 2)]
    found = shown([*senders, incident(2, customers=tuple("ABCDE"))])
    assert len(found.series("ctd_incident_bits_per_second", customer=name, direction="outgoing")) == 2
    assert found.value("ctd_customer_incidents", customer="A, B, C and 2 more") == 1


@pytest.mark.parametrize(("export", "falls_within"), [("spray", 15), ("cached", 80)])
def test_the_rate_holds_while_the_attack_lasts_and_falls_when_it_stops(export, falls_within):
    """It is long and late enough for its last steps, and those after it, to be put off."""
    traffic, began, stopped = Sampled(), 600, 860
    traffic.hoster(stopped + 120)
    getattr(traffic, export)(traffic.pool(200), SERVER, began, stopped, 80_000, 468, sport=123)
    detector, rates = make_detector(DetectorSettings()), {}
    for slab in traffic.slabs():
        detector.update(slab, DEFAULT_POLICY)
        for each in detector.status().incidents:
            assert each.peak_packets_per_second > 60_000
            rates[slab.step * 5 - EPOCH] = each.packets_per_second
    assert min(rates) <= began + 70
    assert min(rate for second, rate in rates.items() if second < stopped) > 60_000
    assert {rate for second, rate in rates.items() if second >= stopped + falls_within} == {0}
