"""The one parser of ``frames``: arrays, files and iterables to batches of raw samples."""

from .chunk import Chunk, Scratch
from .instruments import CameraSettings
from .parser import separate_inputs
from .stream import FEWEST_IN_BATCH, Batch, FrameStream, Progress, check_alike, open_frames

__all__ = [
    "FEWEST_IN_BATCH",
    "Batch",
    "CameraSettings",
    "Chunk",
    "FrameStream",
    "Progress",
    "Scratch",
    "check_alike",
    "open_frames",
    "separate_inputs",
]
