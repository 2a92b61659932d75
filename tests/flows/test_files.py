"""Files as people save them."""

import bz2
import codecs
import gzip
import io
import itertools
import json
import lzma
import sys
import tarfile

import pytest

from ctd_worker.flows import files, limits
from ctd_worker.flows.framing.text import decode_text
from ctd_worker.flows.rejects import InputError
from ctd_worker.flows.settings import InputSettings
from tests.support.collectors import FLOW
from tests.support.decoding import CLIENT, NOON, SERVER, encode, native, read, rows
from tests.support.goflow2 import goflow2_protobuf

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

RECORDS = [{**FLOW, "ts": NOON + at + 0.5, "packets": at + 1} for at in range(12)]
CSV = "".join(",".join(map(str, row)) + "\n" for row in [FLOW, *map(dict.values, RECORDS)])
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
PRETTY = json.dumps(RECORDS, indent=2)
FRAMES = [goflow2_protobuf(record) for record in RECORDS]

SAVED = {
    "plain": str.encode,
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without BOM": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip in parts": lambda text: gzip.compress(text[:99].encode()) + gzip.compress(text[99:].encode()),
    "bzip2 in parts": lambda text: bz2.compress(text[:99].encode()) + bz2.compress(text[99:].encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "Zstandard in parts": lambda text: zstd.compress(text[:99].encode()) + zstd.compress(text[99:].encode()),
    "gzip twice": lambda text: gzip.compress(gzip.compress(text.encode())),
}
SHAPES = {
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": CSV.replace(",", ";").replace(".5;", ",5;"),
    "tabs": CSV.replace(",", "\t"),
    "padded": CSV.replace(",", " , "),
    "header case": CSV.upper().replace("_", " "),
    "title": "Flows of today,,\nsep=,\n\n" + CSV,
    "title like a header": "By src and dst today\n" + CSV.upper(),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CSV.splitlines()),
    "trailing commas": CSV.replace("\n", ",,\n"),
    "blank rows": CSV.replace("\n", "\n,,,,,,,,,\n"),
    "further columns": "".join(f'"caf\xe9, {at}",{line}\n' for at, line in enumerate(CSV.splitlines())),
    "compact array": json.dumps(RECORDS),
    "named array": json.dumps({"flows": RECORDS}, indent=1),
    "pretty objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "protobuf": b"".join(FRAMES),
    "protobuf lines": b"\n".join(FRAMES) + b"\n",
    "protobuf in hex": "\n".join(frame.hex() for frame in FRAMES),
}


@pytest.fixture(params=["whole", "in chunks"])
def chunks(request, monkeypatch):
    if request.param == "in chunks":
        monkeypatch.setattr(files, "_CHUNK_BYTES", 251)


@pytest.mark.usefixtures("chunks")
@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("text", [CSV, JSON_LINES, PRETTY], ids=["csv", "lines", "array"])
def test_encodings_and_line_ends_change_nothing(text, saved):
    decoded = read(SAVED[saved](text))
    assert (rows(decoded), decoded.rejects) == (RECORDS, [])


@pytest.mark.usefixtures("chunks")
@pytest.mark.parametrize("shape", SHAPES)
def test_dialects_and_layouts_change_nothing(shape):
    data = SHAPES[shape]
    decoded = read(data.encode("cp1252") if isinstance(data, str) else data)
    assert (rows(decoded), decoded.rejects) == (RECORDS, [])


@pytest.mark.usefixtures("chunks")
@pytest.mark.parametrize("text", [CSV, JSON_LINES], ids=["csv", "lines"])
@pytest.mark.parametrize("damage", ['"open', "{", "1,2", "x" * (limits.MAX_VALUE_BYTES + 9)], ids=len)
def test_a_bad_line_is_refused_by_its_number(text, damage):
    lines = text.splitlines()
    decoded = read("\r\n".join([*lines[:4], "", damage, *lines[4:]]))
    assert (rows(decoded), [reject.origin for reject in decoded.rejects]) == (RECORDS, [6])
    assert decoded.flows.origin[-1] == len(lines) + 2


def test_a_file_may_begin_in_the_middle_of_a_record():
    decoded = read(JSON_LINES[3:])
    assert (rows(decoded), [reject.origin for reject in decoded.rejects]) == (RECORDS[1:], [1])


@pytest.mark.usefixtures("chunks")
@pytest.mark.parametrize(("old", "new"), [("  },", ","), ('"src"', '"src'), ("  {", "  {{")])
def test_a_damaged_object_in_an_array_spares_the_others(old, new):
    decoded = read(PRETTY.replace(old, new, 1))
    assert rows(decoded)[-11:] == RECORDS[1:]
    assert [reject.origin for reject in decoded.rejects] == [2]
    assert decoded.flows.origin[-1] == 2 + 11 * 12


def test_an_array_on_one_line_keeps_its_order_across_formats():
    generic = {"src_ip": CLIENT, "dst_ip": SERVER, "pkts": 1}
    assert rows(read([generic, native(packets=2), native(packets=3)]), "packets") == [(1,), (2,), (3,)]


def test_a_line_above_an_array_costs_only_itself():
    decoded = read("// exported today\n" + PRETTY)
    assert (rows(decoded), [reject.origin for reject in decoded.rejects]) == (RECORDS, [1])


def test_a_last_record_that_is_cut_short_is_refused():
    for data in (PRETTY[:-20], b"".join(FRAMES)[:-5]):
        decoded = read(data)
        assert (rows(decoded), len(decoded.rejects)) == (RECORDS[:-1], 1)


def test_joined_csv_files_follow_each_header():
    decoded = read(f"src,dst\n{CLIENT},{SERVER}\ndst,src\n{SERVER},{CLIENT}\n")
    assert (rows(decoded, "src"), decoded.rejects) == ([(CLIENT,)] * 2, [])


@pytest.mark.parametrize(
    ("ts", "packets", "cause"),
    [
        ("1.76848E+09", "1", "spreadsheet"),
        ("1/2/2026 12:00", "1", "year-month-day"),
        (NOON, '"1,234"', "'1,234'"),
    ],
)
def test_what_a_spreadsheet_made_ambiguous_is_not_guessed(ts, packets, cause):
    (reject,) = read(f"ts,src,dst,packets\n{ts},{CLIENT},{SERVER},{packets}\n").rejects
    assert cause in reject.detail


def test_a_point_between_thousands_is_not_read_as_a_fraction():
    decoded = read(f"src;dst;duration;bytes\n{CLIENT};{SERVER};1.500;1.800\n{CLIENT};{SERVER};1.500;180\n")
    assert (rows(decoded, "duration", "bytes"), "thousands" in decoded.rejects[0].detail) == (
        [(1.5, 180)],
        True,
    )


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        ("time;from;to\n1;a;b\n", {}, "found 'time', 'from', 'to'"),
        ("ts,src,packets\n", {}, "destination column"),
        ("src,dst,SRC\n", {}, "'src' twice"),
        (CSV, {"format": "zeek"}, "use --format native"),
        (gzip.compress(CSV.encode())[:-20], {}, "cut short"),
        (b"\x1f\x8b" + bytes(30), {}, "damaged"),
        (bz2.compress(CSV.encode())[:-20], {}, "bzip2 data is cut short"),
        (lzma.compress(CSV.encode(), preset=0)[:-20], {}, "xz data is cut short"),
        (zstd.compress(CSV.encode())[:-20], {}, "Zstandard data is cut short"),
        (b"\x28\xb5\x2f\xfd" + b"\xff" * 30, {}, "Zstandard data is damaged"),
        (f"Proto Src IP Addr:Port Dst IP Addr:Port\nTCP {CLIENT}:1 -> {SERVER}:2\n", {}, "nfdump -o csv"),
        (b"PK\x03\x04" + bytes(30), {}, "spreadsheet"),
        (b"\xd4\xc3\xb2\xa1" + bytes(30), {}, "packet capture"),
        (b"\x0c\xa5\x02\x00" + bytes(30), {}, "nfdump -r"),
        (bytes(range(1, 200)), {}, "binary of no known format"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_file_that_cannot_be_read_names_the_cause(data, settings, cause):
    with pytest.raises(InputError, match=cause):
        read(data, **settings)


@pytest.mark.parametrize("data", [b"", b"\n\n", codecs.BOM_UTF8, b"[]\n", b"ts,src,dst\n"])
def test_an_empty_file_has_no_records(data):
    decoded = read(data)
    assert (len(decoded.flows), decoded.rejects) == (0, [])


@pytest.mark.parametrize("mode", ["w", "w:gz"])
@pytest.mark.parametrize("dialect", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_a_tar_archive_is_refused_and_not_half_read(mode, dialect):
    archive, member = io.BytesIO(), tarfile.TarInfo("flows.csv")
    member.size = len(CSV)
    with tarfile.open(fileobj=archive, mode=mode, format=dialect) as tar:
        tar.addfile(member, io.BytesIO(CSV.encode()))
    with pytest.raises(InputError, match="tar archive"):
        read(archive.getvalue())


def test_so_is_a_tar_archive_of_the_kind_without_a_magic_word():
    header = tarfile.TarInfo("flows.csv").tobuf(tarfile.USTAR_FORMAT)
    with pytest.raises(InputError, match="tar archive"):
        read(header.replace(b"ustar\x0000", bytes(8)) + CSV.encode())


class EndlessPipe(io.RawIOBase):
    def __init__(self, head, record):
        self._pieces = itertools.chain([head], itertools.repeat(record * 100))
        self.given = 0

    def read(self, size):
        piece = next(self._pieces)
        self.given += len(piece)
        assert self.given < 4 << 20, "the file is not being streamed"
        return piece


@pytest.mark.parametrize(
    ("head", "record"),
    [
        (b"[", encode(FLOW) + b","),
        (b"\n", encode(FLOW) + b"\n"),
        (b"src,dst\n", f"{CLIENT},{SERVER}\n".encode()),
        (FRAMES[0], FRAMES[0]),
    ],
    ids=["array", "lines", "csv", "protobuf"],
)
def test_files_are_streamed(head, record):
    batches = itertools.islice(files.read_file(EndlessPipe(head, record), InputSettings()), 2)
    assert [(len(batch.flows) > 0, batch.rejects) for batch in batches] == [(True, [])] * 2


@pytest.mark.parametrize("saved", ["BOM", "UTF-16", "UTF-16 without BOM", "UTF-32", "CRLF", "CR"])
def test_a_config_file_decodes_however_it_was_saved(saved):
    text = 'group = "café"\nstep = "5s"\n'
    assert decode_text(SAVED[saved](text)) == text


def test_a_config_file_in_a_code_page_is_not_guessed():
    with pytest.raises(InputError, match="line 2 is not valid UTF-8"):
        decode_text('step = "5s"\ngroup = "café"\n'.encode("cp1252"))
