"""Arrays, files and iterables to batches of raw samples; and the files that hold results."""

from .chunk import Chunk, ReadBuffer
from .instruments import CameraSettings
from .parser import separate_inputs
from .stream import (
    FEWEST_IN_BATCH,
    FrameStream,
    PendingBatch,
    RawBatch,
    Readable,
    check_alike,
    open_frames,
)

__all__ = [
    "FEWEST_IN_BATCH",
    "CameraSettings",
    "Chunk",
    "FrameStream",
    "PendingBatch",
    "RawBatch",
    "ReadBuffer",
    "Readable",
    "check_alike",
    "open_frames",
    "separate_inputs",
]
