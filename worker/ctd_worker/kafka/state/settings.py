"""The settings in force, as a snapshot holds them.

Every change of them is committed with a snapshot, so the journal is always redone under that snapshot's own.

They are the detector's, with the operator's false alarms, and those of the input and of event time. Of the
customers, only the prefixes whose policy sets a rate are stored, without names: about 170 kB for 100,000
scattered rows.
"""

from dataclasses import replace
from functools import lru_cache

import msgspec

from ctd_worker.config.model import Config
from ctd_worker.detect.customers import NO_CUSTOMERS, Customers
from ctd_worker.detect.settings import CustomerPolicy, DetectorSettings
from ctd_worker.errors import UserError
from ctd_worker.event_time.timing import Timing
from ctd_worker.flows.settings import InputSettings
from ctd_worker.kafka.state.schema import StoredSettings
from ctd_worker.logs import log


def store_settings(config: Config) -> StoredSettings:
    detector = config.detector
    return StoredSettings(
        # The hook is for the customers, which are stored by themselves.
        detector=msgspec.msgpack.encode(detector, enc_hook=lambda _: None),
        customers=_packed(detector.customers, detector.policies),
        input=msgspec.msgpack.encode(config.input),
        timing=msgspec.msgpack.encode(config.timing),
    )


def with_stored_settings(config: Config, stored: StoredSettings) -> Config:
    """`config` as the stored work was judged. Customers that it no longer has come back without names."""
    try:
        detector = msgspec.msgpack.decode(
            stored.detector, type=DetectorSettings, dec_hook=lambda *_: NO_CUSTOMERS
        )
        timing = msgspec.msgpack.decode(stored.timing, type=Timing)
    except msgspec.DecodeError as error:
        raise UserError(f"the stored settings cannot be read: {error}") from None
    customers = config.detector.customers
    if _packed(customers, detector.policies) != stored.customers:
        customers = Customers.unpack(stored.customers)
    return replace(
        config,
        detector=replace(detector, customers=customers),
        input=_stored_input(stored.input, config.input),
        timing=timing,
    )


def _stored_input(stored: bytes, own: InputSettings) -> InputSettings:
    try:
        return msgspec.msgpack.decode(stored, type=InputSettings)
    # Such as a time zone that this host does not know.
    except msgspec.DecodeError as error:
        log.warning(
            "the stored settings of the input do not work here, so this worker's own apply: %s", error
        )
        return own


@lru_cache(maxsize=1)
def _packed(customers: Customers, policies: tuple[CustomerPolicy, ...]) -> bytes:
    return customers.pack({policy.name for policy in policies if policy.floor or policy.ceiling})
