"""Reads the `[exporter."ADDRESS"]` tables of the config file, which name exporters and their interfaces."""

from collections.abc import Mapping
from typing import Any

from ctd_worker.detect.labels import Label
from ctd_worker.errors import UserError
from ctd_worker.flows.exporters import identify
from ctd_worker.flows.rejects import quote

_EXAMPLE = '[exporter."192.0.2.1"] with name = "edge-1" and interfaces = { 7 = "transit" }'
_LONGEST_NAME = 100


def read_labels(tables: Mapping[str, Any], path: str) -> tuple[Label, ...]:
    """`tables` is what the file has under `exporter`. Raises UserError."""
    labels: list[Label] = []
    seen: set[str] = set()
    for written, table in tables.items():
        where, (_, exporter) = f"exporter {quote(written)} in {path}", identify(written)
        interfaces = table.get("interfaces", {}) if isinstance(table, dict) else None
        if not exporter or not isinstance(interfaces, dict) or table.keys() - {"name", "interfaces"}:
            raise UserError(f"{where} must be a table such as {_EXAMPLE}; mind the quotes around the address")
        if exporter in seen:
            raise UserError(f"{where} is there twice, in two spellings")
        seen.add(exporter)
        if "name" in table:
            labels.append(Label(exporter, None, _checked(table["name"], where)))
        for interface, name in interfaces.items():
            index = int(interface) if interface.isdecimal() else interface
            labels.append(Label(exporter, index, _checked(name, f"interface {quote(interface)} of {where}")))
    return tuple(labels)


def _checked(name: object, where: str) -> str:
    if not isinstance(name, str) or not name.isprintable() or not 0 < len(name.strip()) <= _LONGEST_NAME:
        raise UserError(f"the name of {where} must be one line of text, of 1 to {_LONGEST_NAME} characters")
    return name.strip()
