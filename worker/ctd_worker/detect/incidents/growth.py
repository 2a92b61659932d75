"""When a long incident is accepted as normal. Nothing else is ever learned from traffic under alarm."""

from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.incident import Incident

CLIENT_GROWTH_SECONDS = 3600.0
"""After so long, traffic that may be clients is normal."""
OTHER_GROWTH_SECONDS = 24 * 3600.0
"""After so long, any other traffic is, unless it is plainly an attack."""
MOST_UNSOLICITED = 0.25
"""Traffic with a larger share of unsolicited packets is never accepted."""


def is_growth(incident: Incident, attack: Attack) -> bool:
    streams, alarm = attack.streams, attack.alarm
    lasted = (streams.inflow.step - incident.onset.step) * streams.inflow.seconds
    if lasted < (CLIENT_GROWTH_SECONDS if alarm.may_be_clients else OTHER_GROWTH_SECONDS):
        return False
    unsolicited = streams.packets[streams.kind.unsolicited].sum() > MOST_UNSOLICITED * streams.packets.sum()
    if unsolicited or alarm.rule == "ceiling":
        return False
    plainly_an_attack = incident.spoofed or incident.vector.kind.endswith(("syn_flood", "_reflection"))
    return alarm.may_be_clients or not plainly_an_attack
