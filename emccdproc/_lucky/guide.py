"""The guide star: where it is, how far it wanders, and how fine its speckles are."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from scipy import ndimage, special

from .._detector.model import conditioned_detector, raw_detector
from .._errors import InputError
from .._io import FrameStream
from .._preprocess.batch import Batch
from .._preprocess.geometry import Section
from .._preprocess.preprocessor import Preprocessor
from .._units import values

_PILOT_FRAMES = 128
_SMOOTHING = 2.0
_LAGS = 10


@dataclass(frozen=True)
class Guide:
    """Positions are (x, y) pixels of the untrimmed frames."""

    x: float
    y: float
    #: Widths of the long exposure and of one speckle, and how far to look from the position.
    seeing: float
    fwhm: float
    radius: float
    #: The part of the frames that holds the star's light, and the hot pixels in it.
    window: Section
    hot: np.ndarray
    #: Electrons per frame: in one pixel of the sky, and from the star.
    sky: float
    flux: float

    @property
    def margin(self) -> float:
        """Nearer than this to an edge, the star is cut."""
        return _margin(self.seeing)


def _margin(seeing: float) -> float:
    return max(0.6 * seeing, 3.0)


def find_guide(
    stream: FrameStream,
    preprocessor: Preprocessor,
    given: Any,
    fwhm: float | None,
    radius: float | None,
) -> Guide:
    """From the first frames. What the user gave is kept."""
    trim, gain = preprocessor.geometry.trim, raw_detector(preprocessor.model).gain
    total, count = np.zeros((2, *preprocessor.geometry.trimmed_shape), np.float32)
    for batch in _pilot(stream, preprocessor):
        samples = preprocessor.samples(batch)
        seen = ~np.isnan(samples)
        total += np.where(seen, samples, 0).sum(axis=0) if batch.mask.size else samples.sum(axis=0)
        count += seen.sum(axis=0, dtype=np.int32)
    n_frames = max(float(count.max()), 1.0)
    mean = total / np.maximum(count, 1) / gain
    around = ndimage.rank_filter(mean, -4, size=3, mode="mirror")
    noise = np.sqrt(
        conditioned_detector(preprocessor.model).analogue_variance(np.maximum(around, 0.01))
        / n_frames
    )
    hot = mean > 5 * np.maximum(around, 0) + 6 * noise + 8 / n_frames
    smooth = ndimage.gaussian_filter(np.where(hot | (count == 0), around, mean), _SMOOTHING)
    sky = float(np.quantile(smooth, 0.25))
    spread = conditioned_detector(preprocessor.model).analogue_variance(np.array(max(sky, 0.01)))
    floor = 8 * math.sqrt(spread / n_frames / (4 * math.pi * _SMOOTHING**2))

    origin = np.array([trim[1].start, trim[0].start])
    if given is None:
        position, seeing = _brightest(smooth - sky, floor, stream.name)
    else:
        position = _position(given, origin, mean.shape)
        seeing = _width(smooth - sky, position)
    radius = radius or max(1.5 * seeing, 8.0)
    reach = math.ceil(radius + 0.7 * seeing + 2)
    x, y = np.rint(position).astype(int)
    rows, columns = (
        slice(max(c - reach, 0), min(c + reach + 1, n))
        for c, n in zip((y, x), mean.shape, strict=True)
    )
    if smooth[rows, columns].max() - sky < floor:
        raise InputError(
            f"There is no star near guide={given!r} in {stream.name}. It is (x, y), from 0."
        )
    window = _moved(rows, origin[1]), _moved(columns, origin[0])
    flux = float(np.sum(smooth[rows, columns] - sky))
    if fwhm is None:
        fwhm = _speckle_size(preprocessor.samples(b, window) for b in _pilot(stream, preprocessor))
    x, y = (position + origin).tolist()
    return Guide(x, y, seeing, fwhm, radius, window, hot[rows, columns], sky, flux)


def _pilot(stream: FrameStream, preprocessor: Preprocessor) -> Iterator[Batch]:
    for batch in stream.batches(min(preprocessor.batch_size, 4 * _PILOT_FRAMES)):
        yield preprocessor.prepare(batch.read())
        if batch.start + len(batch) >= _PILOT_FRAMES:
            return


def _moved(part: slice, by: int) -> slice:
    return slice(int(part.start + by), int(part.stop + by))


def _position(given: Any, origin: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    position = values(given, u.pix, "guide")
    if position.shape != (2,) or not np.all(
        (position >= origin) & (position - origin < shape[::-1])
    ):
        raise InputError(
            f"guide must be (x, y), from 0, inside the {shape[1]} x {shape[0]} pixels that are "
            f"kept, not {given!r}."
        )
    return np.minimum(position - origin, np.array(shape[::-1]) - 1)


def _width(image: np.ndarray, position: np.ndarray) -> float:
    """The diameter of the region above half the level there, with the smoothing taken out."""
    x, y = np.rint(position).astype(int)
    labels = ndimage.label(image >= image[y, x] / 2)[0]
    area = np.count_nonzero(labels == labels[y, x]) if image[y, x] > 0 else 0
    return math.sqrt(max(4 * area / math.pi - (2.355 * _SMOOTHING) ** 2, 4.0))


def _brightest(image: np.ndarray, floor: float, name: str) -> tuple[np.ndarray, float]:
    """The highest peak that the edges do not cut."""
    peaks = np.argwhere((image == ndimage.maximum_filter(image, 9)) & (image > floor))
    for y, x in sorted(peaks, key=lambda at: -image[at[0], at[1]])[:20]:
        position = np.array([x, y], float)
        seeing = _width(image, position)
        if min(x, y, image.shape[1] - 1 - x, image.shape[0] - 1 - y) >= 1.5 * _margin(seeing):
            return position, seeing
    raise InputError(
        f"No guide star was found in {name}"
        + (" that is clear of the edges" if len(peaks) else "")
        + ". Give its position as guide (--guide X Y), or count without aligning."
    )


def _speckle_size(cubes: Iterator[np.ndarray]) -> float:
    """The width of the narrow part of the frames' autocorrelation. Lag 0 holds the photon noise."""
    products = np.zeros(_LAGS)
    for cube in cubes:
        cube = np.nan_to_num(cube)
        for turned in (cube, cube.swapaxes(1, 2)):
            for lag in range(1, min(_LAGS + 1, turned.shape[1])):
                products[lag - 1] += np.einsum(
                    "nyx,nyx->", turned[:, lag:], turned[:, :-lag], dtype=float
                )
    lags, best = np.arange(1.0, _LAGS + 1), (math.inf, 2.0)
    for fwhm in np.geomspace(2, 12, 24):
        # Speckles correlate as an Airy pattern, and the halo is the smooth rest.
        angle = 3.233 * lags / fwhm
        design = np.column_stack([(2 * special.j1(angle) / angle) ** 2, lags**0, lags**2, lags**4])
        amounts = np.linalg.lstsq(design, products, rcond=None)[0]
        if amounts[0] > 0:
            best = min(best, (float(np.sum((design @ amounts - products) ** 2)), float(fwhm)))
    return best[1]
