from ctd_worker.kafka.state.journal import Journal, read_cuts
from ctd_worker.kafka.state.schema import Cut

CUTS = [Cut(number % 3, number, 4, 0.5, 1_700_000_000.0 + number, 0.0) for number in range(24)]


def written(pages=12):
    """A journal that follows snapshot 7, and its records."""
    journal, stored = Journal({}), {}
    journal.committed(snapshot=True)
    for page in range(pages):
        for cut in CUTS[2 * page : 2 * page + 2]:
            journal.note(cut)
        journal.page(7)  # a transaction that was aborted
        stored.update(journal.page(7))
        journal.committed(snapshot=False)
    return journal, stored


def test_cuts_come_back_in_order_and_only_for_their_own_snapshot():
    _, stored = written()
    assert read_cuts("state", stored, 7) == (CUTS, None)
    assert read_cuts("state", stored, 6) == ([], None)


def test_a_damaged_page_ends_the_journal_and_is_reported():
    _, stored = written()
    stored[b"journal/2"] = stored[b"journal/2"][:-1]
    assert read_cuts("state", stored, 7) == (CUTS[:4], "its checksum is wrong")


def test_a_successor_starts_with_a_snapshot_that_deletes_every_page():
    _, stored = written()
    successor = Journal(stored | {b"0/0": b"a snapshot"})
    assert not successor.whole
    assert dict(successor.tombstones()) == dict.fromkeys(stored)


def test_a_page_that_would_outgrow_a_message_calls_for_a_snapshot():
    journal, _ = written()
    for _ in range(50_000):
        journal.note(CUTS[-1])
    assert not journal.whole
    assert len(journal.page(7)[0][1]) < 1_000_000
