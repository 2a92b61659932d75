"""The shipped ExaBGP configuration, peered with gobgpd on loopback."""

import getpass
import json
import os
import re
import signal
import subprocess

from tests.support.metrics import http_get, scrape
from tests.support.processes import CTD_WORKER
from tests.support.responding import write_script
from tests.support.system import ROOT, free_port, require_tool

EXABGP_CONF = ROOT / "deploy" / "exabgp" / "exabgp.conf"
FAMILIES = ("ipv4-flowspec", "ipv6-flowspec", "ipv4-unicast", "ipv6-unicast")


class Router:
    """gobgpd, which waits for ExaBGP to connect."""

    def __init__(self, spawn, directory, families=FAMILIES):
        self.port, self._api = free_port(), free_port()
        self._client = require_tool("gobgp", "gobgpd")
        neighbor = {
            "config": {"neighbor-address": "127.0.0.1", "peer-as": 64496},
            "transport": {"config": {"passive-mode": True}},
            "afi-safis": [{"config": {"afi-safi-name": family}} for family in families],
        }
        own = {
            "as": 64496,
            "router-id": "198.51.100.1",
            "port": self.port,
            "local-address-list": ["127.0.0.1"],
        }
        path = directory / "gobgpd.json"
        path.write_text(json.dumps({"global": {"config": own}, "neighbors": [neighbor]}))
        api = f"--api-hosts=127.0.0.1:{self._api}"
        server = spawn(require_tool("gobgpd"), "-t", "json", "-f", path, api, "--pprof-disable")
        server.wait_for(lambda: "127.0.0.1" in self._ask("neighbor"), "gobgpd to start")

    def table(self, *families):
        """Each route as gobgpd prints it, with its attributes by their BGP type codes."""
        routes = {}
        for family in families or FAMILIES:
            listing = json.loads(self._ask("-j", "global", "rib", "-a", family.removesuffix("-unicast")))
            routes |= {
                name: {each["type"]: each for each in path["attrs"]} for name, [path] in listing.items()
            }
        return routes

    def flow_rules(self, family):
        """Each rule's components as they came over the wire, by their type codes."""
        listing = json.loads(self._ask("-j", "global", "rib", "-a", family))
        return [
            {each["type"]: each["value"] for each in path["nlri"]["value"]} for [path] in listing.values()
        ]

    def set_session(self, *, up):
        self._ask("neighbor", "127.0.0.1", "enable" if up else "disable")

    def messages(self):
        """The counts of the BGP messages received."""
        return json.loads(self._ask("-j", "neighbor", "127.0.0.1"))["state"]["messages"]["received"]

    def _ask(self, *words):
        command = [self._client, "-u", "127.0.0.1", "-p", str(self._api), *words]
        return subprocess.run(command, capture_output=True, text=True, timeout=30).stdout


class ExaBgpHost:
    """ExaBGP with `respond` as its process. `settings` go into the file that `respond` is given."""

    def __init__(self, spawn, directory, router, settings, edit=lambda text: text, ready=True, tables=""):
        self._pid_file, self._gate, self._port = directory / "pid", directory / "gate", free_port()
        # The gate lets a test keep the next copy from starting.
        program = write_script(
            directory / "ctd-worker",
            f"while [ -e {self._gate} ] && kill -0 $PPID; do sleep 0.05; done\n"
            f'echo $$ > {self._pid_file}\nexec {CTD_WORKER} "$@"',
        )
        self._settings = directory / "ctd-worker.toml"
        self.configure(settings, tables=tables)
        text = EXABGP_CONF.read_text()
        for shipped, local in {
            "/opt/ctd-worker/bin/ctd-worker": str(program),
            "/etc/exabgp/ctd-worker.toml": str(self._settings),
            "neighbor 198.51.100.1 {": f"neighbor 127.0.0.1 {{\n    connect {router.port};",
            "local-address 198.51.100.2": "local-address 127.0.0.1",
        }.items():
            assert shipped in text
            text = text.replace(shipped, local)
        text = edit(text)
        assert set(re.findall(r"^neighbor (\S+)", text, re.MULTILINE)) == {"127.0.0.1"}
        (directory / "exabgp.conf").write_text(text)
        env = {"exabgp_daemon_user": getpass.getuser(), "exabgp_api_cli": "false"}
        self.process = spawn(require_tool("exabgp"), directory / "exabgp.conf", env=env)
        if ready:
            self.wait_until_ready()

    @property
    def pid(self):
        """Of the latest copy of `respond`."""
        return int(self._pid_file.read_text())

    def configure(self, settings, first_line="", tables=""):
        lines = (
            f"{key} = {json.dumps(value)}" for key, value in {**settings, "metrics_port": self._port}.items()
        )
        # `respond` may read the file at any moment, and must not find half of it.
        draft = self._settings.with_suffix(".draft")
        draft.write_text("\n".join([first_line, *lines, tables]))
        draft.replace(self._settings)

    def wait_for(self, condition, what):
        return self.process.wait_for(condition, what)

    def wait_until_ready(self):
        self.wait_for(lambda: http_get(self._port, "/readyz")[0] == 200, "respond to be ready")

    def wait_until_unready(self, words):
        def says_so():
            status, body = http_get(self._port, "/readyz")
            return status == 503 and words in body and body

        return self.wait_for(says_so, f"/readyz to say {words!r}")

    def metrics(self):
        return scrape(self._port)

    def kill_respond(self):
        """SIGKILL it, and keep it down until `revive_respond`."""
        self._gate.touch()
        os.kill(self.pid, signal.SIGKILL)
        self.wait_for(lambda: http_get(self._port, "/healthz")[0] is None, "respond to die")

    def revive_respond(self, ready=True):
        self._gate.unlink()
        if ready:
            self.wait_until_ready()
