"""Frame-transfer smear: the light that a pixel gathers while it is shifted along its column.

With a share e = row time / exposure, a pixel of flux F_i reads

    O_i = F_i + e * sum(F_j),

summed over the rows that it passes: the whole column, or those on one side of it. This is linear,
so it is undone on fluxes, after the counting. The smear's photons stay in the noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._detector.model import EMGainModel
from .._errors import InputError, SaturationWarning, warn
from .geometry import Section

# A row time of more than this share of the exposure must have been given in the wrong unit.
_MOST_SHARE = 0.1


@dataclass(frozen=True)
class FrameTransfer:
    """The smear of images or cubes, in the frames' own orientation."""

    #: The row time over the exposure.
    share: float
    #: The axis along which charge moves: -2 for y, or -1 for x.
    axis: int = -2
    #: +1 or -1 if a star's streak lies only at higher or lower indices, and 0 if on both sides.
    side: int = 0
    #: The electrons in each pixel that do not come from light, and so leave no streak.
    dark_charge: float = 0.0

    @classmethod
    def of(cls, model: EMGainModel, exposure: float | None, name: str) -> FrameTransfer | None:
        """Return the smear for an exposure in seconds, or `None` if the model has no row time."""
        if model.row_time is None:
            return None
        row_time = float(model.row_time.value)
        exposure = exposure or model.meta.get("exposure")
        if not exposure:
            raise InputError(
                f"The model has a row_time, but the exposure of {name} is not known, so their "
                "frame-transfer smear is not either. Give them an EXPTIME in seconds, or use "
                "model.replace(meta={**model.meta, 'exposure': seconds})."
            )
        if row_time > _MOST_SHARE * exposure:
            raise InputError(
                f"A row_time of {row_time:g} s is too long for the {exposure:g} s exposure of "
                f"{name}. It is the time to shift one row, in seconds: usually 0.3e-6 to 5e-6."
            )
        transfer = model.transfer or ("x" if model.readout[1] == "y" else "y")
        side = {"+": 1, "-": -1}.get(transfer[0], 0)
        axis = -1 if transfer[-1] == "x" else -2
        return cls(row_time / exposure, axis, side, float(model.dark_charge.value))

    def _columns(self, array: np.ndarray) -> np.ndarray:
        """Return a view in which streaks run towards higher indices of the last axis."""
        return array.swapaxes(self.axis, -1)[..., :: self.side or 1]

    def _passed(self, array: np.ndarray) -> np.ndarray:
        """Return, for each pixel, the sum over the pixels that its charge is shifted past."""
        if not self.side:
            return np.broadcast_to(array.sum(self.axis, float, keepdims=True), array.shape)
        sums = np.zeros(array.shape)
        np.cumsum(self._columns(array)[..., :-1], axis=-1, out=self._columns(sums)[..., 1:])
        return sums

    def smear(self, light: np.ndarray) -> np.ndarray:
        """Return an image of the scene with the smear added."""
        return light + self.share * self._passed(light)

    def streaks(self, observed: np.ndarray) -> np.ndarray:
        """Return the smear in an observed image of whole columns. NaN is interpolated over."""
        observed = self._filled(observed)
        if not self.side:
            return self._passed(observed) * self._weight(observed)
        streaks = np.zeros(observed.shape)
        light, own = self._columns(observed), self._columns(streaks)
        for row in range(1, light.shape[-1]):
            last = own[..., row - 1]
            own[..., row] = last + self.share * (light[..., row - 1] - last)
        return streaks

    def _weight(self, image: np.ndarray) -> float:
        """Return the share of one pixel's observed light that each other pixel gets as smear."""
        return self.share if self.side else self.share / (1 + image.shape[self.axis] * self.share)

    def _filled(self, image: np.ndarray) -> np.ndarray:
        """Return the image with NaN replaced by the mean of the nearest values along the column."""
        missing = np.isnan(self._columns(image))
        gapped = missing.any(axis=-1)
        if not gapped.any():
            return image
        image = image.copy()
        columns, missing = self._columns(image)[gapped], missing[gapped]
        rows = np.arange(columns.shape[-1])
        before = np.maximum.accumulate(np.where(missing, 0, rows), axis=-1)
        after = np.minimum.accumulate(np.where(missing, rows[-1], rows)[:, ::-1], axis=-1)[:, ::-1]
        ends = np.array([np.take_along_axis(columns, at, axis=-1) for at in (before, after)])
        known = np.maximum(np.sum(~np.isnan(ends), axis=0), 1)
        self._columns(image)[gapped] = np.nansum(ends, axis=0) / known
        return image

    def whole_columns(self, section: Section, shape: tuple[int, int]) -> tuple[Section, Section]:
        """Return a section extended to the ends of its columns, and where it lies within that."""
        if self.axis == -2:
            return (slice(0, shape[0]), section[1]), (section[0], slice(None))
        return (section[0], slice(0, shape[1])), (slice(None), section[1])

    def remove(
        self,
        flux: np.ndarray,
        variance: np.ndarray,
        *,
        untrimmed: np.ndarray | None = None,
        trim: Section = (slice(None), slice(None)),
        saturated: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the flux and variance without the smear. The flux is in electrons, dark included.

        ``untrimmed`` is a rougher flux of the whole frame, of which ``flux`` is the part ``trim``.
        It supplies the rows that were trimmed away, and the pixels that have no flux. Those among
        them that are marked as ``saturated`` hold more light than they show, and are warned of.
        """
        light, inside = flux, (..., slice(None), slice(None))
        if untrimmed is not None:
            columns, within = self.whole_columns(trim, (untrimmed.shape[-2], untrimmed.shape[-1]))
            light, inside = untrimmed[(..., *columns)].copy(), (..., *within)
            np.copyto(light[inside], flux, where=~np.isnan(flux))
        light = self._filled(light)
        weight, spread = self._weight(light), np.zeros(light.shape)
        spread[inside] = np.nan_to_num(variance)
        # A pixel is part of its own column's sum, unless the transfer is one-sided.
        own = 1 if self.side else 1 - 2 * weight
        variance = own * variance + weight**2 * self._passed(spread)[inside]
        if saturated is not None and (lost := saturated & np.isnan(flux)).any():
            # The light that a saturated pixel hides is taken to be about as much as it shows.
            spread[...] = 0
            spread[inside] = lost * light[inside]
            unknown = (weight * self._passed(spread)[inside]) ** 2
            if np.any(unknown > variance):
                warn(
                    "Saturated pixels hide how much light their columns get, so part of the "
                    "frame-transfer smear is left in those columns. Their errors are raised.",
                    SaturationWarning,
                )
            variance += unknown
        streaks = self.streaks(light - self.dark_charge)[inside]
        return (flux - streaks).astype(flux.dtype, copy=False), variance.astype(flux.dtype)
