"""Why something could not be read, what it probably is, and what to change."""

import re
from functools import lru_cache

import msgspec
import numpy as np

from ctd_worker.flows import limits
from ctd_worker.flows.formats.guessing import draft_mapping, list_fields
from ctd_worker.flows.readers.json_reader import JSON_ERRORS, broken_json, field_names
from ctd_worker.flows.rejects import Refusal, quote

_IS_CONTROL = bytes(octet < 0x09 or 0x0E <= octet < 0x20 for octet in range(256))
_JSON_START = re.compile(rb'\s*[{\[]\s*[{"]')
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_GOFLOW2_RAW = re.compile(rb'\{"type": ?"(sflow|netflow\w*|ipfix)", ?"message": ?\{')
_HEAD = 512
_USE_A_COLLECTOR = "put a collector such as goflow2 or pmacct in front"
_KAFKA_COMPRESSES = "use Kafka's own compression instead"
_SEND_JSON = "have the producer write JSON"
_TOO_LATE = "which arrive too late to page on and are not read: convert or map them"
_AKVORADO = rb"(?:[\x80-\xff]{0,2}[\x01-\x7f])??\x08[\x80-\xff]{4}[\x01-\x0f]"
"""A length prefix or none, then field 1 with a time in seconds."""

_ENCODINGS = [
    (re.compile(signature, re.DOTALL), advice)
    for signature, advice in (
        (
            _AKVORADO + rb"\x12[\x80-\xff]{0,2}[\x01-\x7f](\x00[\x05\x09\x0a]|\x00{3}\x05)",
            "Akvorado's inlet topic, which holds undecoded datagrams: read the Kafka output of its outlet "
            "instead, as docs/collectors.md describes",
        ),
        (rb"Obj\x01", f"an Avro container: {_SEND_JSON} (pmacct: `kafka_output: json`)"),
        (rb"\xc3\x01", f"single-object Avro: {_SEND_JSON}"),
        (rb"\x00\x00\x00\x05\x00\x00\x00[\x01\x02]", f"a raw sFlow datagram: {_USE_A_COLLECTOR}"),
        (rb"\x00[\x01\x05\x07\x09]\x00[^\x00].{8}", f"a raw NetFlow datagram: {_USE_A_COLLECTOR}"),
        (rb"\x00\x0a.{14}", f"a raw IPFIX message: {_USE_A_COLLECTOR}"),
        (rb"\xff\xfe|\xfe\xff|\{\x00|\x00\{", "UTF-16 text: have the producer write UTF-8"),
        (rb"\x00.{5}", f"a schema-registry frame (Avro, protobuf or JSON Schema): {_SEND_JSON} without one"),
        (rb"\x1f\x8b", f"gzip inside the value: {_KAFKA_COMPRESSES}"),
        (rb"\x28\xb5\x2f\xfd", f"Zstandard inside the value: {_KAFKA_COMPRESSES}"),
        (rb"BZh\d1AY", f"bzip2 inside the value: {_KAFKA_COMPRESSES}"),
        (rb"\xfd7zXZ", f"xz inside the value: {_KAFKA_COMPRESSES}"),
        (rb"\x04\x22\x4d\x18", "LZ4 data: decompress it first"),
        (rb"\x5d\x00\x00..\xff{8}", "LZMA data: decompress it first"),
        (rb"7z\xbc\xaf", "a 7-Zip archive: unpack it, and name the folder"),
        (rb"PK\x03\x04", "a zip archive or a spreadsheet: unpack it, or save it as CSV"),
        (rb"\xd0\xcf\x11\xe0", "a spreadsheet: save it as CSV"),
        # The oldest kind has no magic word: only a padded name, and then six numbers in octal.
        (
            rb".{257}ustar[\x00 ]|.{99}\x00[0-7 ]{6}[0-7 \x00]{50}",
            "a tar archive: unpack it, and name the folder",
        ),
        (rb"PAR1", "Parquet: export it as CSV or JSON"),
        (rb"\x0c\xa5|\xa5\x0c", "an nfcapd file: convert it with `nfdump -r FILE -o json`"),
        (
            rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1|\xa1\xb2(\xc3\xd4|\x3c\x4d)|\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)",
            "a packet capture: turn it into flows first, for example with pmacctd",
        ),
    )
]
_OTHER_PRODUCERS = [
    (re.compile(signature), advice)
    for signature, advice in (
        (rb'"(AgentID|ColTime)" *:', "vflow's output, which cannot be mapped: use goflow2 or pmacct"),
        (rb'"datagramSourceIP" *:', "sflowtool's JSON, which cannot be mapped: use goflow2 or pmacct"),
        (rb'"scopeLogs" *:', "OpenTelemetry's logs, which cannot be mapped: use goflow2 or pmacct"),
        (rb"Src IP Addr:Port", "nfdump's text for people: use `nfdump -o csv` or `-o ndjson`"),
        (rb'"flowTuples" *:', f"Azure's flow logs, {_TOO_LATE}"),
        (rb'"jsonPayload" *: *\{.{0,999}"bytes_sent"', f"Google Cloud's flow logs, {_TOO_LATE}"),
        (rb'"logEvents" *:', "a batch from CloudWatch Logs: send the `message` of each event as a line"),
        (
            rb"\bTransitGateway \d+ tgw-",
            "AWS Transit Gateway flow logs: list their `columns` in a [mapping] table",
        ),
    )
]


def is_binary(value: bytes) -> bool:
    return 1 in value.translate(_IS_CONTROL)


def breaks_limits(value: bytes) -> Refusal | None:
    if len(value) > limits.MAX_VALUE_BYTES:
        return Refusal("too_large", f"over {limits.MAX_VALUE_BYTES:,} bytes, beginning {quote(value)}")
    if value.count(b"[") + value.count(b"{") > limits.MAX_NESTING:
        octets = np.frombuffer(_STRING.sub(b"", value), np.uint8) | 0x20  # Folds [] onto {}.
        depth = np.cumsum((octets == ord("{")).view(np.int8) - (octets == ord("}")), dtype=np.int32)
        if depth.max(initial=0) > limits.MAX_NESTING:
            return Refusal("too_deep", f"JSON nested more than {limits.MAX_NESTING} deep")
    return None


def unsupported_encoding(value: bytes) -> str | None:
    """What the value's first bytes say that it is, with the remedy."""
    return next((advice for signature, advice in _ENCODINGS if signature.match(value)), None)


def impostor(value: bytes) -> Refusal | None:
    """The better explanation for a faulty record that has a format's mark by chance."""
    if _GOFLOW2_RAW.match(value):
        return Refusal("unknown_format", "probably goflow2's raw datagrams: run it without -produce=raw")
    return None


@lru_cache(16)
def ask_for_mapping(names: tuple[str, ...]) -> str:
    """The end of a refusal for records with these fields."""
    return f"with the fields {list_fields(names)}: {draft_mapping(names)}"


def diagnose(value: bytes) -> Refusal:
    """The refusal for a value that no format reads."""
    if not value.strip():
        return Refusal("empty", "an empty value")
    if advice := unsupported_encoding(value):
        return Refusal("unsupported_encoding", f"this looks like {advice}")
    if refusal := breaks_limits(value) or impostor(value):
        return refusal
    if producer := next((advice for sign, advice in _OTHER_PRODUCERS if sign.search(value)), None):
        return Refusal("unknown_format", f"probably {producer}")
    if _JSON_START.match(value) or (value.lstrip()[:1] in b"{[" and not is_binary(value)):
        return _diagnose_json(value)
    return _diagnose_binary(value[:_HEAD]) if is_binary(value) else _diagnose_text(value[:_HEAD])


def _diagnose_text(value: bytes) -> Refusal:
    if re.match(rb"\w+,\S*=\S* \S+=", value):
        return Refusal("unsupported_encoding", 'Influx line protocol: set Telegraf\'s data_format = "json"')
    if re.search(rb"\bsrc_addr=|\bSrcAddr[=:]", value):
        return Refusal("unsupported_encoding", "goflow's text format: run goflow2 with -format=json or bin")
    if re.search(rb"\b(eni-[0-9a-f]+|ACCEPT|REJECT)\b", value):
        advice = 'list its fields in a [mapping] table with based_on = "aws-vpc" and columns = [...]'
        return Refusal("unknown_format", f"probably an AWS flow log that is cut short or reordered: {advice}")
    advice = "delimited text needs a header, or `columns` in a [mapping] table"
    return Refusal("unknown_format", f"text of no known format, {quote(value)}: {advice}")


def _diagnose_json(value: bytes) -> Refusal:
    try:
        parsed = msgspec.json.decode(value)
    except JSON_ERRORS as error:
        if re.search(rb":\s*-?(NaN|Infinity)\b", value):
            return Refusal("bad_counter", "NaN or Infinity, which JSON does not allow, stands for a number")
        return broken_json(error)
    if not isinstance(parsed, dict):
        return Refusal("unknown_format", f"JSON that holds no flow records: {quote(value)}")
    return Refusal("unknown_format", f"JSON of no known format, {ask_for_mapping(tuple(field_names(value)))}")


def _diagnose_binary(value: bytes) -> Refusal:
    if re.match(_AKVORADO + rb"(\x10[\x80-\xff]*[\x01-\x7f])?\x1a\x10", value, re.DOTALL):
        advice = (
            "give your installation's field numbers in a [mapping] table, as docs/collectors.md describes"
        )
        return Refusal("unknown_format", f"probably Akvorado's decoded flows: {advice}")
    if re.match(rb"[\x80-\xff]?.?\x08[\x01-\x04][\x10\x18\x20]", value, re.DOTALL):
        return Refusal("malformed", "probably goflow2's protobuf, but cut short or damaged")
    if re.search(rb"[\x0e-\x1e]\d{1,3}(\.\d{1,3}){3}", value):
        advice = f"{_SEND_JSON} (pmacct: `kafka_output: json`)"
        return Refusal("unsupported_encoding", f"binary with addresses as text, probably Avro: {advice}")
    advice = f"if it is Avro, {_SEND_JSON}; if protobuf, give its field numbers in a [mapping] table"
    return Refusal("unknown_format", f"binary of no known format, {quote(value, 16)}: {advice}")
