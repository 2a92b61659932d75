from tests.support.alertmanager import running_alertmanager
from tests.support.system import wait_for


def alert(name, severity, **labels):
    return {"alertname": name, "severity": severity, "job": "ctd", **labels}


def test_large_attacks_page_small_ones_go_to_chat_and_each_hides_only_its_own_lesser_alerts(spawn, tmp_path):
    pages = [
        alert("CtdAttack", "critical", victim="192.0.2.1"),
        alert("CtdOutgoingAttack", "critical", attacker="192.0.2.2"),
        alert("CtdNoInput", "critical"),
    ]
    lesser = [
        alert("CtdAttack", "warning", victim="192.0.2.2"),
        alert("CtdOutgoingAttack", "warning", attacker="192.0.2.1"),
        alert("CtdUnusualTraffic", "warning", victim="192.0.2.3"),
        alert("CtdLagging", "warning"),
        alert("CtdDetailLost", "info"),
    ]
    overtaken = [
        alert("CtdAttack", "warning", victim="192.0.2.1"),
        alert("CtdOutgoingAttack", "warning", attacker="192.0.2.2"),
        alert("CtdUnusualTraffic", "warning", victim="192.0.2.2"),
        alert("CtdUnusualTraffic", "warning", victim="198.18.0.1", attacker="192.0.2.2"),
    ]

    def as_set(alerts):
        return {frozenset(labels.items()) for labels in alerts}

    with running_alertmanager(spawn, tmp_path) as manager:
        manager.fire(pages + lesser)
        wait_for(lambda: (len(manager.told("pager")), len(manager.told("chat"))) == (3, 8), "the messages")
        assert as_set(each.labels for each in manager.told("pager")) == as_set(pages)
        assert as_set(each.labels for each in manager.told("chat")) == as_set(pages + lesser)
        manager.fire(overtaken)
        assert as_set(manager.inhibited()) == as_set(overtaken)
