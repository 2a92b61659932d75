"""Reads the customers file, as an IPAM or a spreadsheet exports it."""

import ipaddress
import re
from collections.abc import Iterable
from functools import lru_cache

from ctd_worker.config.customers.layout import (
    FileLayout,
    FileRow,
    RowError,
    find_layout,
    is_prefix,
    split_rows,
)
from ctd_worker.detect.customers import Customer, Customers
from ctd_worker.detect.networks import Network
from ctd_worker.flows.framing.text import decode_text

LONGEST_NAME = 1000
"""In characters. Each event repeats the name."""


@lru_cache(maxsize=1)
def read_customers(content: bytes, policies: tuple[str, ...]) -> Customers:
    """`policies` are the names that rows may give. Raises RowError or InputError, which name the line."""
    # Text that was pasted from a web page has no-break spaces, and fixed-width exports pad with NULs.
    text = decode_text(content).replace("\xa0", " ").replace("\0", "")
    layout = find_layout(text)
    spellings = {"": ""} | {name.casefold(): name for name in policies}
    rows = [row for row in split_rows(text, layout.separator) if _is_data(row, layout)]
    if layout.header and layout.policy is None:
        _refuse_unheaded_policies(rows, layout, policies)
    found: dict[Network, tuple[int, Customer]] = {}
    for row in rows:
        try:
            customer = _customer(row, layout, spellings)
        except ValueError as error:
            raise RowError(row.line, str(error)) from None
        line, earlier = found.setdefault(customer.network, (row.line, customer))
        if earlier != customer:
            other = f"belongs to {earlier.name!r}" if earlier.name != customer.name else "has another policy"
            raise RowError(row.line, f"{customer.network} already {other}, on line {line}")
    return Customers(customer for _, customer in found.values())


def _is_data(row: FileRow, layout: FileLayout) -> bool:
    # Exports that were joined into one file repeat the header.
    if layout.header and (row.line < layout.header.line or row.cells == layout.header.cells):
        return False
    return not row.may_be_comment or is_prefix(row.cell(layout.prefix))


def _refuse_unheaded_policies(rows: list[FileRow], layout: FileLayout, policies: Iterable[str]) -> None:
    """Passing over such a column would give every customer the general settings, in silence."""
    assert layout.header
    known = {name.casefold() for name in policies}
    for column, heading in enumerate(layout.header.cells):
        if column != layout.name and any(row.cell(column).casefold() in known for row in rows):
            problem = f"the column {heading!r} holds names of policies; head it policy, or add one so headed"
            raise RowError(layout.header.line, problem)


def _customer(row: FileRow, layout: FileLayout, policies: dict[str, str]) -> Customer:
    network = _network(row.cell(layout.prefix), row.cell(layout.mask).removeprefix("/"), layout)
    name, policy = row.cell(layout.name), row.cell(layout.policy)
    if layout.header and any(row.cells[len(layout.header.cells) :]):
        raise ValueError(f"it has more columns than the header; quote a name that holds {layout.separator!r}")
    if not name:
        raise ValueError(f"{network} has no name")
    if len(name) > LONGEST_NAME:
        raise ValueError(f"the name is longer than {LONGEST_NAME} characters")
    if not layout.header and re.fullmatch(r"/\d{1,3}", name):
        raise ValueError(f"{name} is no name; add a header such as prefix,mask,name,policy")
    if any(map(_has_swallowed_a_row, row.cells)):
        raise ValueError("a quotation mark is not closed before the next row")
    if policy.casefold() not in policies:
        known = ", ".join(filter(None, policies.values())) or "none"
        raise ValueError(f"unknown policy {policy!r}; the config file's [policy.NAME] tables are: {known}")
    return Customer(network, name, policies[policy.casefold()])


def _has_swallowed_a_row(cell: str) -> bool:
    """A quoted cell may span lines. Two stray quotation marks make one of all the rows between them."""
    return "\n" in cell and any(
        is_prefix(part.strip()) for line in cell.split("\n")[1:] for part in re.split(r"[,;\t|]", line)[:-1]
    )


def _network(text: str, mask: str, layout: FileLayout) -> Network:
    written = f"{text}/{mask}" if mask and "/" not in text else text
    try:
        # Python takes any text after a percent sign for an IPv6 zone.
        return Network.of(ipaddress.ip_network("" if "%" in written else written))
    except ValueError:
        if "%" not in written and is_prefix(written):
            meant = ipaddress.ip_network(written, strict=False)
            raise ValueError(f"{written} has host bits set; write {meant}, or the address alone") from None
        hint = "" if layout.header else "; a header must name the columns prefix and name"
        raise ValueError(
            f"{written[:60]!r} is not an address or a prefix such as 192.0.2.0/24{hint}"
        ) from None
