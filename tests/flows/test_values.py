from hypothesis import given, settings
from hypothesis import strategies as st

from ctd_worker.flows.values import Values


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.binary(max_size=3) | st.none(), max_size=8), st.lists(st.integers(0, 8), max_size=4))
def test_values_come_back_whole_however_they_are_cut_and_joined(given_values, cuts):
    joined = Values.of(given_values)
    for cut in cuts:
        joined = Values.concatenate(joined.split(cut))
    expected = [value or b"" for value in given_values]
    assert list(joined) == [joined[index] for index in range(len(joined))] == expected
    assert joined.size == sum(map(len, expected))
    assert joined[::3] == expected[::3]
    assert joined.tombstones.tolist() == [value is None for value in given_values]
