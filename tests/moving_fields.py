"""Runs on a field that moves, with the image that a still telescope would have given."""

from dataclasses import dataclass

import numpy as np

from .helpers import gamma_frames

STARS = [(32, 28, 300), (48, 45, 100), (18, 44, 10)]
FAINT = [(30, 26, 5), (44, 43, 4), (19, 40, 3), (42, 18, 3)]
DITHERS = np.array([0, 9, 9 + 9j, -8 + 7j, -9 - 6j, 4 - 10j])
SKY, FWHM = 0.1, 3.2


def starlight(places, fluxes, shape):
    y, x = np.indices(shape)
    variance = (FWHM / 2.355) ** 2
    squares = np.abs(x + 1j * y - np.asarray(places)[..., None, None]) ** 2
    images = np.exp(-squares / (2 * variance)) / (2 * np.pi * variance)
    return np.einsum("s,...syx->...yx", np.asarray(fluxes, float), images)


@dataclass(frozen=True)
class MovingField:
    """``shift`` and ``rotation`` are complex, for each frame. The field turns about its middle."""

    stars: list
    shift: np.ndarray
    rotation: np.ndarray | complex = 1
    shape: tuple = (64, 64)

    @property
    def places(self):
        return np.array([complex(x, y) for x, y, _ in self.stars])

    @property
    def fluxes(self):
        return np.array([flux for *_, flux in self.stars], float)

    @property
    def still(self):
        return SKY + starlight(self.places, self.fluxes, self.shape)

    def light(self):
        middle = complex(self.shape[1] - 1, self.shape[0] - 1) / 2
        turned = np.reshape(self.rotation, (-1, 1)) * (self.places - middle)
        return SKY + starlight(middle + turned + self.shift[:, None], self.fluxes, self.shape)

    def frames(self, flat=1, dark=0, seed=1, **camera):
        light = self.light() * flat + dark
        return gamma_frames(light, light.shape, seed=seed, **camera)

    def apertures(self, radius=5.5):
        y, x = np.indices(self.shape)
        return np.abs(x + 1j * y - self.places[:, None, None]) < radius


def moving_field(kind, n_frames=360):
    t, rng = np.arange(n_frames) / n_frames, np.random.default_rng(5)
    dithers = DITHERS[(t * len(DITHERS)).astype(int)]
    return {
        "still": MovingField(STARS, 0j * t),
        "dithers": MovingField(STARS, dithers),
        "drift": MovingField(STARS, (11 - 7j) * t),
        "jitter": MovingField(STARS, rng.normal(0, 1.5, (n_frames, 2)) @ [1, 1j] * (t > 0.05)),
        "rotation": MovingField(STARS, 3 * t + 0j, np.exp(0.3j * t)),
        "flip": MovingField(STARS, (2 + 1j) * (t > 0.45), np.where(t > 0.45, -1, 1)),
        "faint dithers": MovingField(FAINT, dithers),
        "faint drift": MovingField(FAINT, (8 + 5j) * t),
    }[kind]
