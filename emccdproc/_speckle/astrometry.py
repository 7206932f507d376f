"""From offsets in pixels to separations and position angles on the sky."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.coordinates import FK5, SkyCoord
from astropy.time import Time

from .._errors import InputError
from .._units import number

if TYPE_CHECKING:
    from astropy.wcs import WCS

#: The name of the pole when position angles rest on the user's ``orientation`` and not on a WCS.
AS_GIVEN = "as given"


@dataclass(frozen=True)
class Plate:
    """The scale and orientation of the frames."""

    #: Turns (dx, dy) in pixels into (east, north) in arcseconds.
    matrix: np.ndarray
    #: The sky position at which the matrix holds, if known. Its equatorial frame defines north.
    place: SkyCoord | None = None
    #: The Julian year of the observation, if it and the place are known.
    year: float | None = None

    @classmethod
    def given(cls, pixel_scale: Any, orientation: Any, mirrored: bool) -> Plate | None:
        """Return the plate that the user's arguments describe, or `None` without a scale."""
        if pixel_scale is None:
            if orientation is not None or mirrored:
                raise InputError("orientation and mirrored need a pixel_scale as well.")
            return None
        if getattr(pixel_scale, "unit", u.one).is_equivalent(u.arcsec / u.pix):
            pixel_scale = pixel_scale * u.pix
        scale = number(pixel_scale, u.arcsec, "pixel_scale", above=0)
        angle = np.radians(number(0 if orientation is None else orientation, u.deg, "orientation"))
        up, left = [np.sin(angle), np.cos(angle)], np.array([np.cos(angle), -np.sin(angle)])
        return cls(scale * np.column_stack([left if mirrored else -left, up]))

    @classmethod
    def of_wcs(cls, wcs: WCS | None, position: np.ndarray) -> Plate | None:
        """Return the plate of a WCS at the pixel (x, y), or `None` if it is not celestial."""
        if wcs is None or not wcs.has_celestial:
            return None
        points = wcs.pixel_to_world(*(position + np.array([[0, 0], [1, 0], [0, 1]])).T)
        if not hasattr(points, "icrs"):
            return None
        if "ra" not in points.representation_component_names:
            points = points.icrs  # position angles count from the celestial pole
        angle, length = points[0].position_angle(points[1:]), points[0].separation(points[1:])
        return cls(length.arcsec * np.array([np.sin(angle.rad), np.cos(angle.rad)]), points[0])

    def dated(self, mjd: float | None) -> Plate:
        """Return a copy with the year of this MJD, for position angles of the date."""
        if mjd is None or self.place is None:
            return self
        return replace(self, year=float(Time(mjd, format="mjd", scale="tt").jyear))

    @property
    def pole(self) -> str:
        """The name of the pole from which position angles count, such as ICRS or FK5 J2000.0."""
        if self.place is None:
            return AS_GIVEN
        frame = self.place.frame
        if "equinox" not in frame.frame_attributes:
            return str(frame.name.upper())
        year = (
            f"J{frame.equinox.jyear:.1f}" if frame.name == "fk5" else f"B{frame.equinox.byear:.1f}"
        )
        return f"{frame.name.upper()} {year}"

    def of_date(self, angle: u.Quantity) -> u.Quantity:
        """Convert position angles to the mean pole of the date, which must be known."""
        assert self.place is not None
        frame = FK5(equinox=Time(self.year, format="jyear", scale="tt"))
        place = self.place.transform_to(frame)
        north = self.place.directional_offset_by(0 * u.deg, 1 * u.arcsec).transform_to(frame)
        return (angle.value + place.position_angle(north).deg) % 360 * u.deg

    @property
    def scale(self) -> float:
        """Arcseconds per pixel."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    def polar(self, offsets: np.ndarray, covariances: np.ndarray) -> dict[str, u.Quantity]:
        """Return columns of separation and position angle (east of north), with their errors."""
        east, north = self.matrix @ offsets.T
        separation = np.hypot(east, north)

        def error_along(direction: np.ndarray) -> np.ndarray:
            slope = (direction / separation).T @ self.matrix
            return np.sqrt(np.einsum("ni,nij,nj->n", slope, covariances, slope))

        across = error_along(np.array([north, -east]))
        return {
            "separation": separation * u.arcsec,
            "separation_err": error_along(np.array([east, north])) * u.arcsec,
            "position_angle": np.degrees(np.arctan2(east, north)) % 360 * u.deg,
            "position_angle_err": np.degrees(across / separation) * u.deg,
        }
