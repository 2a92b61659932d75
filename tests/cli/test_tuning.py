import pytest

from ctd_worker.cli.tuning import sorts_slowly_with_avx512


@pytest.mark.parametrize(
    ("vendor", "family", "flags", "slow"),
    [
        ("AuthenticAMD", 25, "avx2 avx512f avx512dq", True),
        ("AuthenticAMD", 25, "avx2", False),
        ("AuthenticAMD", 26, "avx2 avx512f", False),
        ("GenuineIntel", 6, "avx2 avx512f", False),
    ],
)
def test_only_zen_4_is_kept_from_avx512(vendor, family, flags, slow):
    cpuinfo = f"processor\t: 0\nvendor_id\t: {vendor}\ncpu family\t: {family}\nflags\t\t: fpu {flags}\n"
    assert sorts_slowly_with_avx512(cpuinfo) is slow
