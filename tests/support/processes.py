"""Child processes whose output is kept in files."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from tests.support.system import wait_for

CTD_WORKER = Path(sys.executable).with_name("ctd-worker")


def clean_environment():
    """Our environment without the developer's own worker settings."""
    return {key: value for key, value in os.environ.items() if not key.startswith("CTD_")}


class Process:
    def __init__(self, command, directory, env=None, cwd=None):
        directory.mkdir()
        self.command = [str(word) for word in command]
        self._directory = directory
        with (directory / "stdout").open("wb") as stdout, (directory / "stderr").open("wb") as stderr:
            self._child = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env={**clean_environment(), **(env or {})},
                cwd=cwd or directory,
            )
        self.pid = self._child.pid

    @property
    def stdout(self):
        return (self._directory / "stdout").read_text(errors="replace")

    @property
    def log(self):
        """Everything written to stderr so far."""
        return (self._directory / "stderr").read_text(errors="replace")

    @property
    def running(self):
        return self._child.poll() is None

    @property
    def threads(self):
        return len(list(Path(f"/proc/{self.pid}/task").iterdir()))

    def send(self, signal_number):
        self._child.send_signal(signal_number)

    def wait(self, timeout=120):
        """Return the exit code."""
        return self._child.wait(timeout)

    def stop(self):
        """Send SIGTERM and return the exit code."""
        self.send(signal.SIGTERM)
        return self.wait(60)

    def kill(self):
        self._child.kill()
        self._child.wait()

    def wait_for(self, condition, what="the condition", timeout=60):
        """Like system.wait_for, but give up as soon as the process has ended."""

        def holds():
            running = self.running
            value = condition()
            assert value or running, f"exit {self._child.returncode} before {what}:\n{self.log[-2000:]}"
            return value

        return wait_for(holds, what, timeout)

    def wait_for_log(self, text, timeout=60):
        self.wait_for(lambda: text in self.log, f"{text!r} in the log", timeout)
