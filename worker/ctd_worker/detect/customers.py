"""Whose addresses are whose."""

import hashlib
import zlib
from collections.abc import Collection, Iterable
from typing import NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.networks import HOST_LENGTH, Network, is_ipv4
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Indices

NOBODY = -1
"""The place of no row."""
_SORT_KEY = "S17"
"""A byte that puts IPv4 before IPv6, and the address with its highest byte first."""
_PACKED_ROW = np.dtype([("first", _SORT_KEY), ("length", "u1"), ("policy", ">u4")])


class Customer(NamedTuple):
    """One row of the customers file. A customer may have many."""

    network: Network
    name: str
    policy: str
    """The name of a policy, or empty for the general settings."""


class Customers:
    """An address belongs to the longest prefix that holds it. A look-up is one binary search."""

    def __init__(self, rows: Iterable[Customer] = ()) -> None:
        """No two rows may have the same network."""
        self.rows = sorted(rows, key=lambda row: (not row.network.is_ipv4, row.network))
        """By address, so that the rows within a prefix follow it."""
        networks = [row.network for row in self.rows]
        firsts, lasts = [_first_key(each) for each in networks], [_last_key(each) for each in networks]
        self._firsts, self._lasts = np.array(firsts, _SORT_KEY), np.array(lasts, _SORT_KEY)
        self.lengths = np.array([each.length for each in networks], np.intp)
        self.policy_names = sorted({row.policy for row in self.rows})
        numbers = {name: number for number, name in enumerate(self.policy_names)}
        self.policy_of_row = np.array([numbers[row.policy] for row in self.rows], np.intp)
        """Places in `policy_names`."""
        self._parents = _parents(firsts, lasts)
        content = [firsts, self.lengths.tolist(), [(row.name, row.policy) for row in self.rows]]
        self._digest = hashlib.sha256(msgspec.msgpack.encode(content)).digest()

    def pack(self, policies: Collection[str]) -> bytes:
        """Which addresses have which of these policies, without any name. A row takes a few bytes at most."""
        names = ["", *sorted(policies)]
        places = np.array([names.index(name) if name in policies else 0 for name in self.policy_names], ">u4")
        own = places[self.policy_of_row]
        # A row with none of them matters only where it cuts a hole into one that has.
        kept = (own > 0) | (np.append(own, 0)[self._parents] > 0)
        table = np.empty(np.count_nonzero(kept), _PACKED_ROW)
        table["first"], table["length"], table["policy"] = self._firsts[kept], self.lengths[kept], own[kept]
        # Sorted addresses compress far better when all their first bytes come together, and so on.
        columns = table.view(np.uint8).reshape(len(table), _PACKED_ROW.itemsize).T
        return msgspec.msgpack.encode((names, zlib.compress(columns.tobytes())))

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        names, compressed = msgspec.msgpack.decode(packed, type=tuple[list[str], bytes])
        columns = np.frombuffer(zlib.decompress(compressed), np.uint8).reshape(_PACKED_ROW.itemsize, -1)
        return cls(
            # NumPy drops the zero bytes at the end of a key.
            Customer(Network(int.from_bytes(first[1:].ljust(16, b"\0")), length), "", names[policy])
            for first, length, policy in np.frombuffer(columns.T.tobytes(), _PACKED_ROW).tolist()
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Customers) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def match(self, addresses: Addresses, lengths: Indices | int = HOST_LENGTH) -> Indices:
        """The place in `rows` of the longest prefix that holds each address, or NOBODY.

        With `lengths`, each address stands for its prefix of that length, all of which must be held.
        """
        if not self.rows:
            return np.full(len(addresses), NOBODY)
        keys = _sort_keys(addresses)
        # The last row that starts at or before an address either holds it, or lies within all that do.
        places = self._firsts.searchsorted(keys, "right") - 1
        while True:
            misses = (places != NOBODY) & ((self._lasts[places] < keys) | (self.lengths[places] > lengths))
            if not misses.any():
                return places
            places[misses] = self._parents[places[misses]]

    def holder(self, network: Network) -> Customer | None:
        """The longest row that holds all of a host or a prefix."""
        (place,) = self.match(network.address, network.length)
        return None if place == NOBODY else self.rows[place]

    def owners(self, network: Network) -> list[Customer]:
        """The rows to which any address of a host or a prefix belongs: its holder, and then by address."""
        (holder,) = self.match(network.address, network.length)
        start = self._firsts.searchsorted(_first_key(network))
        end = self._firsts.searchsorted(_last_key(network), "right")
        within = start + np.flatnonzero(self.lengths[start:end] > network.length)
        # A row owns what the rows directly within it leave over, which may be nothing.
        left = {int(holder): network.size}
        for place, parent in zip(within.tolist(), self._parents[within].tolist(), strict=True):
            left[place] = self.rows[place].network.size
            left[parent] -= left[place]
        return [self.rows[place] for place, size in left.items() if size and place != NOBODY]

    def names_in(self, network: Network) -> list[str]:
        """The names of the `owners`, each once."""
        return list(dict.fromkeys(row.name for row in self.owners(network) if row.name))


def _first_key(network: Network) -> bytes:
    return bytes([not network.is_ipv4]) + network.first.to_bytes(16)


def _last_key(network: Network) -> bytes:
    return bytes([not network.is_ipv4]) + (network.first + network.size - 1).to_bytes(16)


def _sort_keys(addresses: Addresses) -> NDArray[np.bytes_]:
    keys = np.empty(len(addresses), [("family", "u1"), ("address", ">u8", 2)])
    keys["family"], keys["address"] = ~is_ipv4(addresses), addresses
    return keys.view(_SORT_KEY)


def _parents(firsts: list[bytes], lasts: list[bytes]) -> Indices:
    """For each row, the place of the longest other row that holds it."""
    parents: list[int] = []
    for place, first in enumerate(firsts):
        parent = place - 1
        while parent != NOBODY and lasts[parent] < first:
            parent = parents[parent]
        parents.append(parent)
    return np.array(parents, np.intp)


NO_CUSTOMERS = Customers()
