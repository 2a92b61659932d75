"""Finds a customers file's separator, its header, and which column is which."""

import csv
import io
import ipaddress
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

_SEPARATORS = (",", ";", "\t", "|", " ")
_MOST_ROWS_OF_PREAMBLE = 200
"""A title, comments and the header must be within so many rows."""
_HEADINGS = {
    "prefix": (
        *("prefix", "prefixes", "ipprefix", "networkprefix", "cidr", "cidrblock", "network", "networks"),
        *("ipnetwork", "networkaddress", "subnet", "ipsubnet", "subnetaddress", "net", "netblock", "block"),
        *("ipblock", "iprange", "range", "ipaddress", "address", "ip"),
    ),
    "mask": (
        "mask",
        "netmask",
        "subnetmask",
        "prefixlength",
        "prefixlen",
        "masklength",
        "maskbits",
        "length",
        "bits",
    ),
    "name": (
        *("name", "customername", "customer", "tenantname", "tenant", "clientname", "client", "organisation"),
        *("organization", "org", "companyname", "company", "accountname", "account", "owner", "description"),
    ),
    "policy": ("policy", "policyname", "ddospolicy", "protectionpolicy", "mitigationpolicy", "cfpolicy"),
}
"""In small letters and without punctuation. Where a file has several for one column, the first here wins."""


class RowError(ValueError):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


class FileRow(NamedTuple):
    line: int
    """Where it begins, from 1."""
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    @property
    def may_be_comment(self) -> bool:
        return self.cells[0].startswith(("#", "sep="))


@dataclass(frozen=True, slots=True)
class FileLayout:
    """Columns are counted from 0."""

    separator: str
    prefix: int
    name: int
    policy: int | None
    mask: int | None = None
    """The prefix's length or netmask, where that has a column of its own."""
    header: FileRow | None = None


def split_rows(text: str, separator: str, *, strict: bool = True) -> Iterator[FileRow]:
    """The rows that are not empty. Raises RowError."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield FileRow(line, stripped)
            line = reader.line_num + 1
    except csv.Error as error:
        raise RowError(line, f"a quotation mark is not closed, or text follows it ({error})") from None


def find_layout(text: str) -> FileLayout:
    """Raises RowError. A file that shows no layout gets the usual one, by which its rows are then refused."""
    for separator in _SEPARATORS:
        rows: list[FileRow] = []
        # Read with the wrong separator, a sound file may have a quotation mark that is never closed.
        with suppress(RowError):
            rows.extend(islice(split_rows(text, separator, strict=False), _MOST_ROWS_OF_PREAMBLE))
        header = None
        for row in (row for row in rows if len(row.cells) > 1):
            if prefixes := [column for column, cell in enumerate(row.cells) if is_prefix(cell)]:
                if header or not row.may_be_comment:
                    return header or _without_header(separator, row, prefixes)
            # Only a header that has been commented out may give way to a later one.
            elif not (header and header.header and not header.header.may_be_comment):
                header = _by_header(separator, row) or header
        if header:
            return header
    return FileLayout(",", prefix=0, name=1, policy=2)


def is_prefix(text: str) -> bool:
    try:
        ipaddress.ip_network(text, strict=False)
    except ValueError:
        return False
    return True


def _by_header(separator: str, row: FileRow) -> FileLayout | None:
    headings = [re.sub(r"[\W_]", "", cell.casefold()) for cell in row.cells]
    found = {
        role: next((each for each in spellings if each in headings), None)
        for role, spellings in _HEADINGS.items()
    }
    if not (found["prefix"] and found["name"]):
        return None
    if row.may_be_comment and separator == " ":
        return None
    for heading in filter(None, found.values()):
        if headings.count(heading) > 1:
            raise RowError(row.line, f"two columns are headed {heading}")
    columns = {role: headings.index(heading) for role, heading in found.items() if heading}
    return FileLayout(
        separator, columns["prefix"], columns["name"], columns.get("policy"), columns.get("mask"), row
    )


def _without_header(separator: str, first: FileRow, prefixes: list[int]) -> FileLayout:
    """The name and then the policy are the first columns that do not hold the prefix."""
    if len(prefixes) > 1:
        raise RowError(first.line, "several columns hold addresses; add a header such as prefix,name,policy")
    name, policy, *_ = (column for column in range(3) if column not in prefixes)
    return FileLayout(separator, prefixes[0], name, policy)
