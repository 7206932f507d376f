"""The reducer protocol, and the one driver that runs any reducer over any frames."""

from .driver import Driver, Progress
from .reducer import Reducer

__all__ = ["Driver", "Progress", "Reducer"]
