import os

import pytest

from ctd_worker.config.reload import Reloader


class Files:
    """A config file and its customers file, with a reloader whose clock and signals the test sets."""

    def __init__(self, folder):
        self.config, self.customers = folder / "config.toml", folder / "customers.csv"
        self.config.write_text('customers = "customers.csv"\n')
        self.customers.write_text("192.0.2.1,A\n192.0.2.2,B\n")
        self.now = self.hangups = 0
        self.reloader = Reloader({"config": self.config}, {}, lambda: self.now, lambda: self.hangups)

    def after(self, seconds):
        """The customers' names after each change that comes in so many seconds."""
        changes = []
        for _ in range(seconds):
            self.now += 1
            if config := self.reloader.poll():
                changes.append("".join(row.name for row in config.detector.customers.rows))
        return changes


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


def test_a_change_is_seen_by_content_and_through_a_swapped_link(files, tmp_path):
    assert files.after(10) == []
    was = files.customers.stat()
    files.customers.write_text("192.0.2.1,A\n192.0.2.2,C\n")
    os.utime(files.customers, ns=(was.st_atime_ns, was.st_mtime_ns))
    assert files.after(2) == ["AC"]
    (tmp_path / "other").write_text("192.0.2.1,D\n")
    (tmp_path / "link").symlink_to("other")
    (tmp_path / "link").replace(files.customers)
    assert files.after(10) == ["D"]


def test_a_file_that_is_slowly_written_counts_only_when_whole(files):
    for part in ("", "192.0.2.1,A\n", "192.0.2.1,A\n192.0.2.2,Be"):
        files.customers.write_text(part)
        assert files.after(4) == []
    files.customers.write_text("192.0.2.1,A\n192.0.2.2,Best\n")
    assert files.after(2) == ["ABest"]


def test_an_error_changes_nothing_and_is_told_once_until_it_is_mended(files, capsys):
    files.customers.write_text("192.0.2.1,A,gold\n")
    assert files.after(10) == []
    assert "line 1: unknown policy" in files.reloader.error
    assert len(files.reloader.config.detector.customers) == 2
    assert capsys.readouterr().err.count("unknown policy") == 1
    files.config.write_text('customers = "customers.csv"\n[policy.gold]\n')
    assert (files.after(2), files.reloader.error) == (["A"], "")


@pytest.mark.parametrize("text", ['customers = "a\\u0000b"\n', f"seed = {'[' * 5000}\n"], ids=["NUL", "deep"])
def test_no_file_stops_the_watching(files, text):
    files.config.write_text(text)
    assert files.after(10) == []
    assert files.reloader.error
    files.config.write_text("# No customers.\n")
    assert files.after(2) == [""]


def test_a_newly_named_file_is_waited_for(files, tmp_path):
    files.config.write_text('customers = "new.csv"\n')
    assert files.after(10) == []
    assert "cannot read" in files.reloader.error
    (tmp_path / "new.csv").write_text("192.0.2.1,N\n")
    assert files.after(2) == ["N"]


def test_an_emptied_file_counts_only_on_sighup(files):
    files.customers.write_text("")
    assert files.after(20) == []
    assert "is empty" in files.reloader.error
    files.hangups += 1
    assert (files.after(1), files.reloader.error) == ([""], "")


def test_a_pipe_keeps_what_it_held():
    output, into = os.pipe()
    os.write(into, b"ignore = ['192.0.2.1']")
    os.close(into)
    hangups = iter(range(2))
    reloader = Reloader({"config": f"/dev/fd/{output}"}, {}, hangups=lambda: next(hangups))
    assert (reloader.poll(), reloader.error) == (None, "")
    assert reloader.config.detector.ignore == ("192.0.2.1",)
    os.close(output)
