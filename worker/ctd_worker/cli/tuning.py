"""Settings of the whole process that make the command faster. The library's users choose their own."""

import ctypes
import gc
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

_UP_TO_AVX2 = "X86_V3 SSSE3 SSE41 POPCNT SSE42 AVX F16C FMA3 AVX2"
"""The first is NumPy's name from 2.4 on. Each version passes over the names that it does not know."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    """Call it before NumPy is imported."""
    # Messages are allocated by the thousand and form no cycles; collecting after every 700 is wasted work.
    gc.set_threshold(200_000)
    # The matrices are small. OpenBLAS starts its threads on import, and they spin before any limit is set.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux":
        _keep_freed_memory()
        with suppress(OSError), Path("/proc/cpuinfo").open() as cpuinfo:
            if sorts_slowly_with_avx512(cpuinfo.read(8192)) and "NPY_DISABLE_CPU_FEATURES" not in os.environ:
                os.environ.setdefault("NPY_ENABLE_CPU_FEATURES", _UP_TO_AVX2)


def sorts_slowly_with_avx512(cpuinfo: str) -> bool:
    """On AMD's Zen 4, NumPy sorts six times as fast with AVX2 as with AVX-512."""
    signs = (r"^vendor_id\s*: AuthenticAMD$", r"^cpu family\s*: 25$", r"^flags\s*:.* avx512f\b")
    return all(re.search(sign, cpuinfo, re.MULTILINE) for sign in signs)


def _keep_freed_memory() -> None:
    """Left alone, glibc hands each step's arrays back to the kernel, which must clear them for the next."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
