"""How many frames a task can take at once, from the memory that it needs for them."""

from __future__ import annotations

import ctypes
import sys
from dataclasses import dataclass

#: The bytes that a task may spend on batches, for each thread. Python and the libraries take about
#: 260 MB, so two threads leave some 140 of 500 MB for a task's images. It does not depend on the
#: number of threads, because a result depends a little on the size of the batches.
_BATCH_BYTES = 52e6
#: From this many pixels on, it is worth some time to save memory on a task's images.
LARGE_FRAME = 1 << 19


@dataclass(frozen=True)
class MemoryUse:
    """The bytes that a task holds while it works on a batch, the raw samples included."""

    per_sample: float
    #: The default is for the preprocessor's own arrays. It matters in windows of a few pixels.
    per_frame: float = 250

    def most_frames(self, n_pixels: int) -> int:
        """Return the number of frames of this size that fit in a batch. It may be zero."""
        return int(_BATCH_BYTES / (self.per_sample * n_pixels + self.per_frame))


def release_freed_memory(n_pixels: int) -> None:
    """Return freed memory to the system, between two steps of a task on frames of this size.

    The GNU C library keeps what a thread has freed for that thread. Without this, the arrays of a
    finished pass would still count towards the peak of the next step.
    """
    if sys.platform == "linux" and n_pixels >= LARGE_FRAME:
        library = ctypes.CDLL(None)
        if hasattr(library, "malloc_trim"):  # other C libraries lack it
            library.malloc_trim(0)
