import os
import random
from ipaddress import ip_network

import pytest

from ctd_worker.config.load import load_config
from ctd_worker.detect.customers import Customer, Customers
from ctd_worker.detect.networks import Network
from ctd_worker.detect.settings import CustomerPolicy, PolicyRates
from ctd_worker.errors import UserError

POLICIES = '[policy.Gold]\nfloor = ["5kpps", "50Mbps"]\n[policy.bare]\n'
EXPECTED = [
    ("192.0.2.0/24", "Müller, Inc", "Gold"),
    ("192.0.2.7", "#1 Games", ""),
    ("2001:db8::/48", "Six", ""),
]
PLAIN = 'prefix,name,policy\n192.0.2.0/24,"Müller, Inc",gold\n192.0.2.7,#1 Games,\n2001:db8::/48,Six\n'


@pytest.fixture
def load(tmp_path):
    def load(customers, policies=POLICIES):
        content = customers.encode() if isinstance(customers, str) else customers
        (tmp_path / "customers.csv").write_bytes(content)
        (tmp_path / "config.toml").write_text('customers = "customers.csv"\n' + policies)
        return load_config({"config": tmp_path / "config.toml"}, {}).detector

    return load


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.partition("\n")[2],
        PLAIN + PLAIN,
        PLAIN.replace(" ", "\xa0").replace("Six", "Six\0"),
        "# prefix,name,policy\n#198.51.100.0/24,Gone,gold\n" + PLAIN.partition("\n")[2],
        "Customer network list;;\n\nPolicy;Customer;CIDR\n"
        "GOLD;Müller, Inc;192.0.2.0/24\n;;\n;#1 Games;192.0.2.7\n"
        ";Six;2001:DB8:0::/48",
        "sep=\t\nMüller, Inc\t192.0.2.0/24\tgold\n#1 Games\t::ffff:192.0.2.7\n Six \t 2001:db8::/48 \n",
        "Subnet,Mask,Description,Tenant,DDoS policy\n"
        '192.0.2.0,255.255.255.0,"two\nlines","Müller, Inc",gold\n'
        "192.0.2.7,32,,#1 Games,\n2001:db8::,/48,,Six,\n",
        '192.0.2.0/24  "Müller, Inc"  gold\n192.0.2.7 "#1 Games"\n2001:db8::/48 Six\n',
    ],
)
def test_exports_of_many_shapes_give_the_same_customers(load, content):
    assert [(str(row.network), row.name, row.policy) for row in load(content).customers.rows] == EXPECTED


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("198.51.100.9/24,A,", "host bits set; write 198.51.100.0/24"),
        ("198.51.100.0/33,A,", "not an address"),
        ("fe80::1%eth0,A,", "not an address"),
        (",A,", "not an address"),
        ("198.51.100.0/24,,gold", "has no name"),
        ("198.51.100.0/24,A,silver", "unknown policy 'silver'.*Gold, bare"),
        ("198.51.100.0/24,A, Inc,gold", "more columns than the header"),
        ("192.0.2.7/32,Other,", "already belongs to '#1 Games', on line 3"),
        ("192.0.2.7,#1 Games,gold", "has another policy, on line 3"),
        ('198.51.100.0/24,"A,\n203.0.113.0/24,B,', "quotation mark"),
        ('198.51.100.0/24,"A,\n203.0.113.0/24,B",', "quotation mark"),
        ("198.51.100.0/24," + "x" * 1001, "longer than"),
    ],
)
def test_a_wrong_row_is_an_error_that_names_its_line(load, row, problem):
    with pytest.raises(UserError, match=f"customers.csv, line 6: .*{problem}"):
        load(f"{PLAIN}\n{row}\n")


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("192.0.2.300,A\n192.0.2.1,B\n", "line 1: .*not an address"),
        ("192.0.2.0,192.0.2.255,A\n", "line 1: several columns hold addresses"),
        ("prefix,name,Name\n192.0.2.1,A,B\n", "line 1: two columns are headed name"),
        ("prefix,name,plan\n192.0.2.1,A,gold\n", "line 1: the column 'plan' holds names of policies"),
        (PLAIN.encode("latin-1"), "line 2 is not valid UTF-8"),
    ],
)
def test_an_unclear_file_is_not_guessed_at(load, content, problem):
    with pytest.raises(UserError, match=problem):
        load(content)


def test_a_policy_holds_only_what_it_sets(load):
    gold = CustomerPolicy("Gold", floor=PolicyRates(5e3, 50e6))
    assert load(PLAIN).policies == (gold, CustomerPolicy("bare"))


@pytest.mark.parametrize(
    ("tables", "problem"),
    [
        ("[policy.a]\nflor = '1kpps'", "did you mean floor"),
        ("[policy.a]\ntrust = []", "general settings belong above"),
        ("[policy.a]\nfloor = ['1kpps', '2kpps']", r"floor of \[policy.a\].*one of each"),
        ("[policy.a]\nceiling = '0bps'", "must be between"),
        ("[policy]\nfloor = '1kpps'", "must be a table"),
        ("[policy.a]\n[policy.A]", "twice"),
    ],
)
def test_a_wrong_policy_is_an_error(load, tables, problem):
    with pytest.raises(UserError, match=problem):
        load("", tables)


def test_only_a_command_that_uses_the_customers_needs_their_file():
    environment = {"CTD_CUSTOMERS": os.devnull + "/none"}
    assert not load_config({}, environment, with_customers=False).detector.customers
    with pytest.raises(UserError, match="cannot read the customers file"):
        load_config({}, environment)


def test_look_ups_agree_with_a_plain_search():
    rng = random.Random(1)

    def any_network():
        if rng.random() < 0.5:
            return ip_network((0xC0000200 + rng.randrange(64), rng.choice([0, *range(26, 33)])), strict=False)
        first = rng.choice([0x20010DB8 << 96, 1 << 48]) + rng.randrange(64)
        return ip_network((first, rng.choice([0, *range(122, 129)])), strict=False)

    def holder(rows, network):
        holding = [each for each in rows if each.version == network.version and network.subnet_of(each)]
        return str(max(holding, key=lambda each: each.prefixlen)) if holding else None

    for size in (0, 3, 20, 150):
        rows = {any_network() for _ in range(size)}
        customers = Customers(Customer(Network.of(each), str(each), rng.choice("abc")) for each in rows)
        stored = Customers.unpack(customers.pack({"a", "b"}))
        assert stored.pack({"a", "b"}) == customers.pack({"a", "b"})
        for asked in (each for each in {any_network() for _ in range(50)} if each.prefixlen):
            found = customers.holder(Network.of(asked))
            assert (found and found.name) == holder(rows, asked)
            kept = stored.holder(Network.of(asked))
            if found and found.policy != "c":
                assert kept == found._replace(name="")
            else:
                assert not (kept and kept.policy)
            owners = {holder(rows, ip_network(address)) for address in asked} - {None}
            assert set(customers.names_in(Network.of(asked))) == owners
