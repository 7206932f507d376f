"""Read arrays, files and iterables as batches of raw samples, and write the files of results.

A `Source` is a set of frames that share a header: an array, a file or one extension. A `Piece` is a
range of its frames that has not been read yet, and reading it gives a `Chunk` of frames in memory.
A `FrameStream` checks the sources against each other, and gathers their pieces into batches.
"""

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
