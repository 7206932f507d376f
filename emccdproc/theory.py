"""The predicted performance of any strategy, and the limit that none can beat.

Every function but `plan` takes ``flux``, the mean of all electrons that enter the register
per pixel per frame, as a number or an array. The light is steady, the frames are many, and nothing
saturates.
"""

from ._theory.performance import excess_noise_factor, misfit, noise_factor, noise_limit, response
from ._theory.plan import plan

__all__ = ["excess_noise_factor", "misfit", "noise_factor", "noise_limit", "plan", "response"]
