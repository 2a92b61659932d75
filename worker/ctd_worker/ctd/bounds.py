"""Limits that let a decomposition follow an endless stream in flat memory."""

from dataclasses import dataclass

from ctd_worker.ctd.arguments import real_number, whole_number


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """None means no limit. With no limit at all the algorithms are the paper's."""

    max_fibers: int | None = None
    """Columns of R. The least useful are evicted to make room."""
    max_nonzeros: int | None = None
    """Non-zeros of R. The fibers least useful for their size are evicted."""
    window: int | None = None
    """How many of the latest updates C covers."""
    core_fibers: int | None = None
    """How many fibers of each update C covers, heaviest first."""
    half_life: float = 120.0
    """Updates after which the traffic that a fiber explained counts half towards keeping it."""

    def __post_init__(self) -> None:
        for name in ("max_fibers", "core_fibers"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value))
        for name in ("max_nonzeros", "window"):
            if (value := getattr(self, name)) is not None and not real_number(name, value) >= 0:
                raise ValueError(f"{name} must be 0 or more, not {value}")
        if not real_number("half_life", self.half_life) > 0:
            raise ValueError(f"half_life must be above 0, not {self.half_life}")

    @property
    def caps_basis(self) -> bool:
        return self.max_fibers is not None or self.max_nonzeros is not None


UNBOUNDED = Bounds()
