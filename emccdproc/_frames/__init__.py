"""The one parser of ``frames``: arrays, files and iterables to batches of raw samples."""

from .chunk import Chunk, Scratch
from .instruments import CameraSettings
from .parser import separate_inputs
from .stream import Batch, FrameStream, check_alike, open_frames

__all__ = [
    "Batch",
    "CameraSettings",
    "Chunk",
    "FrameStream",
    "Scratch",
    "check_alike",
    "open_frames",
    "separate_inputs",
]
