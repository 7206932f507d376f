"""The choices about preprocessing that every task offers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .._errors import InputError
from .._io.binning import Binning
from .selection import FrameSet


@dataclass(frozen=True)
class Options:
    """The user's choices, under the names that every task gives them."""

    overscan: Any = None
    trim: Any = None
    drift: str | None = "frame"
    cosmic_rays: bool = True
    #: This may be an array, and only says where no hit is dropped, so ``==`` ignores it.
    protect: Any = field(default=None, compare=False)
    exclude: Any = None
    #: The pixels to leave out of every frame. ``==`` ignores this array, so it is compared
    #: separately.
    mask: Any = field(default=None, compare=False)
    #: Whether drift includes structure in the rows that all frames of a batch share. A calibration
    #: leaves that in the samples, for its bias map to take up.
    static_shape: bool = True
    #: Whether the frames are darks, in which any frame with light is left out.
    darks: bool = False
    #: Whether frames that are saturated all over stay in, for a task that looks for saturation.
    keep_saturated: bool = False
    #: The groups of the frames, between which the light is expected to differ.
    binning: Binning | None = field(default=None, compare=False)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """Pick the options out of a task's arguments, which are given by name."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    def __post_init__(self) -> None:
        object.__setattr__(self, "exclude", FrameSet.parse(self.exclude))
        if self.drift not in ("frame", "row", None):
            raise InputError(f"drift must be 'frame', 'row' or None, not {self.drift!r}.")
        if self.overscan is not None and self.drift is None:
            raise InputError("An overscan is of no use with drift=None; give 'frame' or 'row'.")
