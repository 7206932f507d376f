"""Sums over frames, on the grid of the stars and on that of the detector.

A *view* is a row ``(origin, step)`` for each frame: the pixel (x, y) of that frame lies at
``origin + step * (x + iy)`` on the grid of an image of the field. See `stamps` for other terms.
"""

import numpy as np

from .jit import inlined, kernel
from .stamps import Camera


@inlined
def look_up(image: np.ndarray, at: complex, outside: np.float32) -> np.float32:
    """The value of the pixel of a float32 image that holds this place."""
    x, y = at.real + 0.5, at.imag + 0.5
    inside = 0 <= x < image.shape[1] and 0 <= y < image.shape[0]
    return image[np.uint32(y), np.uint32(x)] if inside else outside


@kernel
def add_aligned(
    cube: np.ndarray,
    camera: Camera,
    frames: np.ndarray,
    views: np.ndarray,
    skies: np.ndarray,
    clearness: np.ndarray,
    field_sums: np.ndarray,
    detector_sums: np.ndarray,
) -> None:
    """Add frames to the sums on both grids. Each sample goes whole into the nearest pixel.

    ``field_sums`` holds along its last axis the light less each frame's sky, the number of samples,
    and the number of saturated ones. ``detector_sums`` holds the weighted light, the weights, their
    squares, the number of samples and the plain light. A sample's weight is the ``clearness`` of
    the field there. ``detector_sums`` may be empty if it is not wanted.
    """
    f = np.float32
    _, ny, nx = cube.shape
    scale, zero, top = f(camera.scale), f(camera.zero), f(camera.top)
    for k in range(len(frames)):
        image, dark = cube[frames[k]], camera.dark[frames[k] % len(camera.dark)]
        origin, step, sky = views[k, 0] + 0.5 + 0.5j, views[k, 1], f(skies[k])
        for y in range(ny):
            at = origin + step * complex(-1, y)
            for x in range(nx):
                at += step
                value = image[y, x]
                inside = 0 <= at.real < field_sums.shape[1] and 0 <= at.imag < len(field_sums)
                if not (value > -np.inf and inside):
                    continue
                j, i = np.uint32(at.imag), np.uint32(at.real)
                light = (min(value, top) * scale - zero - dark[y, x]) / camera.flat[y, x] - sky
                if detector_sums.size:
                    weight = clearness[j, i]
                    detector_sums[y, x, 0] += weight * light
                    detector_sums[y, x, 1] += weight
                    detector_sums[y, x, 2] += weight * weight
                    detector_sums[y, x, 3] += f(1)
                    detector_sums[y, x, 4] += light
                if camera.usable[y, x]:
                    field_sums[j, i, 0] += light
                    field_sums[j, i, 1] += f(1)
                    field_sums[j, i, 2] += f(value > top)


@kernel
def empty_sky(
    cube: np.ndarray, frames: np.ndarray, views: np.ndarray, pixels: np.ndarray, empty: np.ndarray
) -> np.ndarray:
    """Return the samples of some pixels, with NaN where the image ``empty`` of the field is 0."""
    out = np.full((len(frames), len(pixels)), np.nan, np.float32)
    for k in range(len(frames)):
        for p in range(len(pixels)):
            value = cube[frames[k], int(pixels[p].imag), int(pixels[p].real)]
            at = views[k, 0] + views[k, 1] * pixels[p]
            if abs(value) < np.inf and look_up(empty, at, np.float32(0)):
                out[k, p] = value
    return out
