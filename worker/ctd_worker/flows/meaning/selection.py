"""Which records count: those that are flows, and that the settings do not leave out."""

from collections.abc import Mapping

import numpy as np

from ctd_worker.flows.exporters import canonical_exporter
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.readers.cells import ABSENT, OBJECT, Floats, Mask, look_up
from ctd_worker.flows.rejects import quote
from ctd_worker.flows.settings import InputSettings

_DIRECTIONS = {"ingress": ("0", "ingress", "i", "in"), "egress": ("1", "egress", "e", "out")}
_FIREWALL_EVENTS = {"update": ("5", "update", "flow update"), "delete": ("2", "delete", "flow deleted")}
_ACTIVE_TIMEOUT = ("2", "active timeout")


def other_kinds(fields: Fields) -> Mask:
    """Records that the format declares to be no flows."""
    declared = fields.format
    other = fields.any_of(declared.only, listed=False) | fields.any_of(declared.skip)
    return other | ~fields.filled(declared.require) if declared.require else other


def left_out(fields: Fields, settings: InputSettings) -> Mask:
    """Records that the settings pass over, so that traffic which is reported twice counts once."""
    rows = np.zeros(fields.count, bool)
    if settings.direction:
        opposite = _other_than(settings.direction, _DIRECTIONS)
        wrong_way = _is_one_of(fields, "direction", opposite, _zero_if_absent(fields, "direction"))
        _check_stated(fields, wrong_way, "--direction", "a direction")
        rows |= wrong_way > 0
    if settings.interfaces:
        rows |= _from_other_interfaces(fields, settings)
    if settings.firewall_event:
        rows |= (
            _is_one_of(fields, "firewall_event", _other_than(settings.firewall_event, _FIREWALL_EVENTS)) > 0
        )
    if settings.final_totals and (totals := _running_totals(fields)).any():
        goes_on = _is_one_of(fields, "end_reason", _ACTIVE_TIMEOUT)
        _check_stated(fields, np.where(totals, goes_on, 0), "--final-totals", "why their flow ended")
        rows |= totals & (goes_on > 0)
    return rows


def warn_of_unnamed_exporters(fields: Fields, settings: InputSettings) -> None:
    """Say so if a setting for one exporter cannot apply, because records do not name their exporter."""
    given = {
        "--exporter-rate": settings.exporter_rates,
        "--exclude-exporter": settings.exclude_exporters,
        "--interface": any(settings.interfaces_by_exporter),
    }
    if not (flags := [flag for flag, value in given.items() if value]):
        return

    def judge(text: str) -> float:
        return 1 if text and text != OBJECT else ABSENT

    named = fields.first("exporter", lambda column: look_up(column, judge))
    if (np.isnan(named) & fields.wanted).any():
        expected = " or ".join(map(quote, fields.format.roles["exporter"]))
        remedy = f"have the collector write {expected}, or " if expected else ""
        fields.warn(
            "unnamed exporter",
            f"records do not name their exporter, so {' and '.join(flags)} cannot tell whose they are: "
            f"{remedy}give its field as `exporter` in a [mapping] table",
        )


def warn_of_repeats(fields: Fields, settings: InputSettings) -> None:
    """Say where the wanted records may count the same traffic more than once."""
    declared, notices = fields.format, fields.notices
    if not settings.final_totals and (_running_totals(fields) & fields.wanted).any():
        fields.warn(
            "running totals",
            f"records hold running totals ({quote(declared.running_totals[0])}), so a flow that is reported "
            "more than once is counted more than once: have the exporter send delta counters, or set "
            "--final-totals to count only each flow's last record",
        )
    if fields.has("firewall_event"):
        for event, words in _FIREWALL_EVENTS.items():
            if (_is_one_of(fields, "firewall_event", words) > 0)[fields.wanted].any():
                notices.remember((declared.name, "firewall event", event))
        if all((declared.name, "firewall event", event) in notices for event in _FIREWALL_EVENTS):
            fields.warn(
                "firewall events",
                "records hold both a firewall's update and its delete events. A Cisco ASA's delete repeats "
                "the counts of the updates, which doubles its traffic: set --firewall-event update",
            )
    for field, kinds in declared.same_traffic.items():
        for kind in kinds:
            if (declared.name, field, kind) not in notices and (
                fields.any_of({field: frozenset([kind])}) & fields.wanted
            ).any():
                notices.remember((declared.name, field, kind))
        if len(seen := sorted(kind for kind in kinds if (declared.name, field, kind) in notices)) > 1:
            fields.warn(
                field,
                f"records whose {quote(field)} is {' and '.join(map(quote, seen))} report the same traffic, "
                "so it is counted twice: keep one kind with --format, or with `only` in a [mapping] table",
            )


def _running_totals(fields: Fields) -> Mask:
    declared = fields.format
    totals = fields.filled(declared.running_totals)
    if totals.any():
        totals &= ~fields.filled(declared.increments) & ~fields.any_of(declared.one_packet)
    return totals


def _other_than(choice: str, spellings: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    return next(words for name, words in spellings.items() if name != choice)


def _is_one_of(fields: Fields, role: str, words: tuple[str, ...], absent: str = "") -> Floats:
    """1 or 0, and ABSENT where the record does not say. `absent` is the word that saying nothing means."""

    def judge(text: str) -> float:
        return text.lower() in words if text else ABSENT

    verdicts = fields.first(role, lambda column: look_up(column, judge))
    return np.where(np.isnan(verdicts), judge(absent), verdicts)


def _zero_if_absent(fields: Fields, role: str) -> str:
    """Protobuf leaves out a field that is zero."""
    return "0" if fields.format.protobuf and fields.format.roles[role] else ""


def _from_other_interfaces(fields: Fields, settings: InputSettings) -> Mask:
    kept = settings.interfaces_by_exporter
    exporters = {exporter: index for index, exporter in enumerate(kept)}
    interfaces = {name: index for index, name in enumerate(sorted(set().union(*kept.values())))}
    # The last column stands for every interface that no setting names.
    refused = np.array(
        [[bool(names) and name not in names for name in [*interfaces, ""]] for names in kept.values()]
    )

    def exporter_index(text: str) -> float:
        return exporters.get(canonical_exporter(text), 0) if text else ABSENT

    def interface_index(text: str) -> float:
        return interfaces.get(text.lower(), -1) if text else ABSENT

    exporter = np.nan_to_num(fields.first("exporter", lambda column: look_up(column, exporter_index)))
    interface = fields.first("in_interface", lambda column: look_up(column, interface_index))
    interface = np.where(
        np.isnan(interface), interface_index(_zero_if_absent(fields, "in_interface")), interface
    )
    restricted = refused[exporter.astype(int), -1]
    _check_stated(fields, np.where(restricted, interface, 0), "--interface", "an input interface")
    return np.asarray(
        refused[exporter.astype(int), np.nan_to_num(interface).astype(int)] & ~np.isnan(interface)
    )


def _check_stated(fields: Fields, values: Floats, setting: str, what: str) -> None:
    if (np.isnan(values) & fields.wanted).any():
        fields.warn(setting, f"records that do not state {what} are all counted, in spite of {setting}")
