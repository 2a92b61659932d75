from hypothesis import given, settings
from hypothesis import strategies as st

from ctd_worker.flows.values import Values


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.binary(max_size=3) | st.none() | st.just(b"large" * 400), max_size=8),
    st.lists(st.tuples(st.integers(0, 8), st.booleans()), max_size=4),
)
def test_values_come_back_whole_however_they_are_cut_packed_and_joined(given_values, cuts):
    joined = Values.of(given_values)
    for cut, pack in cuts:
        first, rest = joined.split(cut)
        joined = Values.concatenate([first.packed() if pack else first, rest])
    expected = [value or b"" for value in given_values]
    assert list(joined) == [joined[index] for index in range(len(joined))] == expected
    assert joined.size == sum(map(len, expected))
    assert joined[::3] == expected[::3]
    assert joined.tombstones.tolist() == [value is None for value in given_values]
