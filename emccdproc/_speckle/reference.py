"""The structure in the speckle transfer function that a single reference star shows.

Dividing by its power spectrum would bring in all of its noise, and its seeing. So only its fine
structure is taken, and only at the offsets where that stands out of its noise: the effects of
spider vanes, dispersion or a ghost. The smooth part is fitted on the target itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .frequencies import Band, half_plane
from .fringes import FringeData, FringeModel
from .search import SearchMap

# Structure counts as real where the mean square significance within a diffraction limit exceeds
# this, and out to this many diffraction limits around.
_REAL, _MARGIN = 3.0, 2.0
#: Frequencies at which the reference's power has a larger relative error than this are
#: downweighted.
_POOR = 0.3


@dataclass(frozen=True)
class Reference:
    """A factor for the transfer function, on a band, and its noise as in `FringeData`."""

    band: Band
    structure: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, fit: FringeModel) -> Reference:
        """Return the structure in a reference star's fit. Any companions count as structure."""
        data = fit.data
        model = FringeModel.single_star(data, fit.streak)
        search = SearchMap(model)
        grid = search.grid
        squares = ndimage.gaussian_filter(search.significance**2, grid.sampling / 2, mode="wrap")
        real = ndimage.maximum_filter(
            squares > _REAL, round(2 * _MARGIN * grid.sampling) + 1, mode="wrap"
        )
        window = ndimage.gaussian_filter(real.astype("f4"), grid.sampling / 2, mode="wrap")
        trust = model.power / (model.power**2 + 1 / (_POOR**2 * model.weights))

        def relative(power: np.ndarray) -> np.ndarray:
            return grid.inverse(window * grid.transform(trust * power))

        fine = np.maximum(1 + relative(model.residual), 0.05)
        noise = np.array([relative(row) / fine for row in search.residual_noise])
        return cls(data.band, fine * model.stretch, noise)

    def band_above(self, low: float) -> Band:
        """Return the reference's band, less any of it that the target's seeing peak covers."""
        used = self.band.used & (np.hypot(*half_plane(self.band.shape)) > low)
        return replace(self.band, used=used, low=max(low, self.band.low))

    def calibrate(self, data: FringeData) -> FringeData:
        """Return the target's data with the reference's structure and its noise included."""
        shared = data.band.used[self.band.used]
        known = data.known * self.structure[shared]
        expected = FringeModel.single_star(replace(data, known=known)).power
        noise = np.vstack([data.noise, self.noise[:, shared] * expected])
        return replace(data, known=known, noise=noise)
