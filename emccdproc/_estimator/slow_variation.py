"""Restoring what a count loses to light that varies slowly; equation (24).

The variation is measured by the scatter between blocks of frames, which is far less noisy than the
gap between the analogue mean and the count. So the loss is added back pixel by pixel, and only the
gap that remains sets the analogue share.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels.pool import CELL, pool_scatter
from .conditions import FIRST_ORDER_HOLDS
from .result import SumImages
from .shrinkage import belief, ramp
from .sky import TAIL
from .steady import Steady
from .variation import DETECTION_SIGMAS, WINDOWS, to_pixels, window_sums

#: The correction fades in as a cell's scatter rises between these sigmas in any of its windows.
#: They are high, so that steady light is left exactly as it is.
SLOW_SIGMAS = (5.0, 7.0)
#: A pixel's lost samples count as zeros in its blocks, which mimics variation. So the correction
#: fades out as the share of lost samples rises between these values.
LOST_SAMPLES = (0.01, 0.02)
#: The first-order correction may miss the first share of the loss, as it does for a passing star. A
#: gap of that size is tolerated, up to the second share of the flux. With equation (16), the total
#: stays below the 1 % that is promised.
LOSS_DOUBT = (0.15, 0.005)
# The fourth cumulant of a sample over its variance, for pulses with an exponential distribution.
_PULSE_KURTOSIS = 12.0


@dataclass(frozen=True)
class SlowVariation:
    """The corrections for slow variation, as (1, ny, nx) images."""

    #: What the count has lost, and the variance that putting it back adds.
    loss: np.ndarray
    variance: np.ndarray
    #: The gap that the loss's own error may leave.
    doubt: np.ndarray
    #: The analogue share of pixels that vary too much for a first-order correction.
    share: np.ndarray

    @classmethod
    def find(
        cls, sums: SumImages, analogue: np.ndarray, steady: Steady, sky: np.ndarray
    ) -> SlowVariation | None:
        """Return the corrections of equation (24), or `None` if no light is seen to vary slowly."""
        if sums.scatter is None:
            return None
        scatter, n_blocks, n = sums.scatter
        detector, dof = sums.sampling.detector, n_blocks - 1
        used = np.float32(1) * steady.usable
        if sums.counts.min() < n:
            used *= 1 - ramp(1 - sums.counts.astype(np.float32) / n, *LOST_SAMPLES)
        # Pixels without an estimate may hold NaN, which the kernel must not see.
        images = [scatter, analogue, steady.error_flux, used]
        if used.min() == 0:
            images = [np.where(used > 0, image, 0) for image in images]
        pixels = [np.ascontiguousarray(image[0], np.float32) for image in images]
        slope, dark = 1 + detector.excess_variance, detector.dark_variance
        tail = _PULSE_KURTOSIS * n_blocks / n
        constants = [1 / (detector.gain**2 * n), slope, dark, dof / n, tail, dof / n**2]
        out = np.empty((2, *sky.shape), np.float32)
        cells = np.empty((5, *(-(-side // CELL) for side in sky.shape)), np.float32)
        columns, given = np.zeros((5, cells.shape[2] * CELL), np.float32), np.array(constants, "f4")
        pool_scatter((*pixels, np.ascontiguousarray(sky)), given, columns, out, cells)
        # The sky's own variation is in the terms that all pixels share.
        n_sky = max(float(cells[4].sum(dtype=float)), 1)
        of_sky = float(cells[3].sum(dtype=float)) / n_sky
        believed = _varying(cells[:3, None], of_sky, TAIL**2 * n_blocks / n**2)
        if not believed.any():
            return None

        out[0] -= of_sky
        excess, error, level = out[:1], out[1:], np.maximum(pixels[2][None], 0)
        noise = float(slope) * level + float(dark)
        # Sources often vary together, so once any of them is seen to vary, the correction is
        # applied to the faint ones too.
        flux = np.where(used > 0, steady.flux, 0).astype(np.float32)
        flux -= float(np.sum(flux * used * sky, dtype=float)) / n_sky
        sources = _near_sources(flux * np.sqrt(n / np.maximum(noise, 1 / n)), used)
        del flux, images, pixels  # a count's memory is at its peak here
        used *= to_pixels(np.maximum(believed, believed.max() * sources), used.shape)
        excess *= used
        shortfall = steady.look_up(steady.response.shortfall, level, extrapolate=False)
        shortfall *= ~steady.beyond
        # Errors and shares must not follow a pixel's own noise.
        sure = excess * belief(excess, DETECTION_SIGMAS * error)
        # The last term is the correction's covariance with the count, less the fall of the count's
        # own variance.
        variance = (
            shortfall**2 * ((used * error) ** 2 + 4 * sure * noise / n) + shortfall * sure / n
        )
        return cls(
            loss=shortfall * excess,
            variance=variance,
            doubt=np.minimum(LOSS_DOUBT[0] * shortfall * sure, LOSS_DOUBT[1] * level),
            share=ramp(sure / np.maximum(noise, 1 / n), *FIRST_ORDER_HOLDS),
        )


def _varying(cells: np.ndarray, of_sky: float, one_pulse: float) -> np.ndarray:
    """Return the weight, 0 to 1, with which each cell varies, from `pool_scatter`'s first sums.

    The sky's variance ``of_sky`` is subtracted, and so is the variance ``one_pulse`` that the
    largest likely pulse gives one pixel.
    """
    terms = np.array([cells[0] - of_sky * cells[1], cells[2]])
    allowance = one_pulse * cells[1] / np.maximum(cells[2], 1)
    believed = np.zeros(terms.shape[1:], np.float32)
    for side in WINDOWS:
        total, pixels = window_sums(terms, side)
        z = (total - allowance) / np.sqrt(np.maximum(pixels, 1))
        believed = np.maximum(believed, ramp(z, *SLOW_SIGMAS))
    return believed


def _near_sources(sigmas: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the weight, 0 to 1, with which each cell holds a source or lies beside one."""
    z = _in_cells(used * sigmas) / np.sqrt(np.maximum(_in_cells(used * used), 1))
    sources = ramp(z, DETECTION_SIGMAS, DETECTION_SIGMAS + 1)
    return np.minimum(window_sums(sources[None], 3)[0], 1)


def _in_cells(images: np.ndarray) -> np.ndarray:
    """Return the sums over the cells of (1, ny, nx) images."""
    _, ny, nx = images.shape
    if ny % CELL or nx % CELL:
        images = np.pad(images, ((0, 0), (0, -ny % CELL), (0, -nx % CELL)))
    rows = images.reshape(1, -1, CELL, images.shape[2]).sum(axis=2)
    return np.sum([rows[..., i::CELL] for i in range(CELL)], axis=0)
