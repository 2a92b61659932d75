"""Gathers what the topics hold of one incident, for its customer's page."""

from datetime import tzinfo

from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.history.archive import Archive
from ctd_worker.history.search import STALE_SECONDS, events_of
from ctd_worker.kafka.actions.topic import ActionsDeniedError, ActionTopic
from ctd_worker.logs import log
from ctd_worker.report.customer.audience import Audience
from ctd_worker.report.customer.chronicle import Course
from ctd_worker.report.customer.letter import render_letter
from ctd_worker.report.incidents import epoch_seconds


def customer_report(config: Config, incident_id: str, customer: str | None, zone: tzinfo, now: float) -> str:
    """The page's HTML. Raises UserError if there is no such incident, or it is not that customer's."""
    found = events_of(Archive(config.kafka), incident_id)
    if not found:
        topic = config.kafka.output_topic
        raise UserError(f"{topic} holds no incident {incident_id!r}; `ctd-worker incidents` lists the ids")
    events = [event for event, _ in found]
    audience = Audience(events, customer, config.detector.customers)
    # Actions are dated by the wall clock, which is not the events' own in a backlog or with a wrong exporter.
    times = [epoch_seconds(events[0].began), *(written for _, written in found)]
    first, last = min(times), max(times)
    is_live = events[-1].event != "end" and now - last <= STALE_SECONDS
    try:
        actions = ActionTopic(config.kafka).history(first - STALE_SECONDS)
    except ActionsDeniedError as error:
        log.warning("the report cannot say what was done: %s", error)
        actions = None
    return render_letter(Course(events, actions, first, now if is_live else last), audience, zone, now)
