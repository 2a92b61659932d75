"""Counts what the decoder refused, and tells the operator."""

from collections import Counter

from ctd_worker.flows.decoder import Decoded
from ctd_worker.flows.rejects import Reject
from ctd_worker.logs import Throttle, log
from ctd_worker.metrics import Metrics

_RECENT_RECORDS = 1000
_NEARLY_ALL = 0.9
_ENOUGH_TO_TELL = 10
_SAMPLE_BYTES = 120


def sample_of(reject: Reject) -> str:
    """The start of a refused record, quoted."""
    if reject.value is None:
        return "a tombstone"
    return repr(reject.value[:_SAMPLE_BYTES])[1:] + ("..." if len(reject.value) > _SAMPLE_BYTES else "")


class InputWatch:
    """Keeps the decoder's metrics, and logs refusals at a limited rate."""

    def __init__(self, metrics: Metrics, throttle: Throttle | None = None) -> None:
        self._metrics = metrics
        self._throttle = throttle or Throttle()
        self._formats: set[str] = set()
        self._recent = 0.0
        self._recent_refused = 0.0

    def count(self, decoded: Decoded) -> None:
        metrics, refused = self._metrics, len(decoded.rejects)
        metrics.records.labels("rejected").inc(refused)
        metrics.records.labels("non_flow").inc(decoded.non_flow)
        metrics.records.labels("excluded").inc(decoded.excluded)
        for reason, count in Counter(reject.reason for reject in decoded.rejects).items():
            metrics.rejects.labels(reason).inc(count)
        if decoded.format and decoded.format not in self._formats:
            self._formats.add(decoded.format)
            log.info("reading %s records", decoded.format)

        total = refused + len(decoded.flows) + decoded.non_flow + decoded.excluded
        kept = (1 - 1 / _RECENT_RECORDS) ** total
        self._recent = self._recent * kept + total
        self._recent_refused = self._recent_refused * kept + refused
        metrics.refused.set(self._refused_share)

    def report(self, decoded: Decoded, source: str) -> None:
        """Log a counted batch's refusals, if the same was not said lately. `source` names the partition."""
        for reject in {reject.reason: reject for reject in reversed(decoded.rejects)}.values():
            if self._throttle.allows(reject.reason):
                log.warning(
                    "refused a record from %s: %s; it was %s", source, reject.detail, sample_of(reject)
                )
        if decoded.rejects and self.refuses_nearly_all and self._throttle.allows("nearly all"):
            reject = decoded.rejects[0]
            log.error(
                "NEARLY ALL INPUT IS REFUSED (%.0f%% lately), so attacks go unseen: %s; sample: %s",
                100 * self._refused_share,
                reject.detail,
                sample_of(reject),
            )
        only_other = decoded.non_flow >= _RECENT_RECORDS and not len(decoded.flows)
        if only_other and self._throttle.allows("no flows"):
            log.warning("the last %d records from %s held no flow", decoded.non_flow, source)

    @property
    def refuses_nearly_all(self) -> bool:
        return self._recent >= _ENOUGH_TO_TELL and self._refused_share >= _NEARLY_ALL

    @property
    def _refused_share(self) -> float:
        return self._recent_refused / self._recent if self._recent else 0.0
