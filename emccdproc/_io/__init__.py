"""Arrays, files and iterables to batches of raw samples; and the files that hold results."""

from .batches import PendingBatch, RawBatch, Readable
from .chunk import Chunk, ReadBuffer
from .parser import separate_inputs
from .settings import CameraSettings, check_alike, mode_difference
from .stream import FEWEST_IN_BATCH, FrameStream, open_frames
from .times.resolution import FrameTimes

__all__ = [
    "FEWEST_IN_BATCH",
    "CameraSettings",
    "Chunk",
    "FrameStream",
    "FrameTimes",
    "PendingBatch",
    "RawBatch",
    "ReadBuffer",
    "Readable",
    "check_alike",
    "mode_difference",
    "open_frames",
    "separate_inputs",
]
