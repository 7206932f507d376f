"""Average several results into one."""

from __future__ import annotations

import math
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel

from .._errors import InputError, warn
from .._estimator.comparison import FEWEST_FRAMES
from .._estimator.result import PixelFlag
from .._io.attachments import FLAT, attach_map
from .._io.cards import set_cards
from .._io.header import remove_times, split_header
from .._io.raw_cards import without_pixel_cards
from .._io.times.period import Period
from .._preprocess.dark import Dark
from .._strategies.threshold import Analogue
from .._version import __version__
from .layers import Layers
from .pixel_maps import frame_counts, keep_dark, keep_frame_counts

#: Exposures may differ by this share, as between frames and their darks.
_EXPOSURE_TOLERANCE = 0.01
#: Two grids are the same if their corners agree to this many pixels.
_GRID_TOLERANCE = 0.05
#: A dark's error is shared by images whose dithers round to the same multiple of this many pixels,
#: which is about the diameter of an aperture. Beyond that, a star lies on other parts of the dark.
_APERTURE_PIXELS = 10.0
_FILTER_CARDS = ("FILTER", "FILTERS", "FILTER1", "FILTER2", "FILTNAM", "INSFLNAM")
# Cards on a single frame, on time bins or on a table of outliers, even if all images agree in them.
_NOT_OF_A_MEAN = re.compile(r"EM(FRAME|TIME|NFRAME|EXCL|TZERO|TSTEP|TKNOWN|T\d+|NOUT|LEVERR)")


@dataclass(frozen=True)
class _Input:
    """One of the results, with all its dates in its header and none in its WCS."""

    image: CCDData
    header: fits.Header
    wcs: WCS | None
    n_frames: int

    @classmethod
    def of(cls, image: Any, name: str) -> _Input:
        if not isinstance(image, CCDData) or image.uncertainty is None:
            raise InputError(
                f"combine_results takes results as CCDData with an uncertainty, but {name} is "
                f"{'without one' if isinstance(image, CCDData) else type(image).__name__}. "
                "Read a file with read_result, and of a lucky result give its .image."
            )
        if image.ndim != 2:
            raise InputError(
                f"{name} is a cube of time bins. Count its frames without frames_per_bin, or give "
                "its bins one by one, as cube[i]."
            )
        meta = image.meta if isinstance(image.meta, fits.Header) else fits.Header(image.meta)
        if "EMTHRESH" in meta and "EMCORR" not in meta:
            raise InputError(
                f"{name} holds uncorrected counts. Average such frames with ccdproc.combine, and "
                "give the mean to PhotometricCorrector."
            )
        header, wcs = split_header(meta, image.wcs, name)
        return cls(image, header, wcs, int(header.get("NCOMBINE", frame_counts(image).max())))

    @property
    def dark_scale(self) -> float:
        """One electron per frame, in the image's unit."""
        unit = self.image.unit
        if unit.is_equivalent(u.electron):
            return float(u.electron.to(unit))
        if unit.is_equivalent(u.electron / u.s) and self.header.get("EXPTIME"):
            return float((u.electron / u.s).to(unit) / self.header["EXPTIME"])
        raise InputError(
            "combine_results takes images in electrons per frame, or per second with the card "
            f"EXPTIME, not in {unit}."
        )

    @property
    def dark_label(self) -> str:
        """A label that is the same for all the results from which one dark was subtracted."""
        cards = " ".join(f"{self.header.get(key, 0):.6g}" for key in ("EMDARKLV", "EMDARKER"))
        return self.header.get("EMDARKID", f"{zlib.crc32(cards.encode()):08x}")


def combine_results(images: Iterable[CCDData], *, wcs: WCS | None = None) -> CCDData:
    """Average several results into one, with its errors, flags, frame counts and times.

    Each pixel is weighted by its number of frames, so the result is close to a count of all the
    frames together. The errors that the images share, from the model and from a common dark, do not
    average down.

    Parameters
    ----------
    images : list of `~astropy.nddata.CCDData`
        Images of one exposure and filter, from `count_photons`, `lucky_image`, `master_dark`,
        `read_result` or this function.
    wcs : `~astropy.wcs.WCS`, optional
        The grid of the result. The images are reprojected onto it, conserving flux, and each needs
        a celestial WCS. The result's shape is ``wcs.array_shape``, or else the first image's.
        By default, the images must all lie on one grid.

    Returns
    -------
    `~astropy.nddata.CCDData`
        The mean flux per frame. ``NCOMBINE`` is the total number of frames. A pixel is masked if no
        image has a flux there, or if one lacks it because it saturates. After a reprojection the
        errors are right for sums in apertures, and larger than the scatter of single pixels.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> runs = [em.simulate_frames(0.05, model, n, seed=n) for n in (100, 300)]
    >>> image = em.combine_results([em.count_photons(run, model) for run in runs])
    >>> print(f"{image.data.mean():.3f} from {image.meta['NCOMBINE']} frames")
    0.050 from 400 frames
    """
    if isinstance(images, CCDData | str) or not isinstance(images, Iterable):
        raise InputError("combine_results takes a list of results, such as [first, second].")
    inputs = [_Input.of(image, f"images[{i}]") for i, image in enumerate(images)]
    if not inputs:
        raise InputError("combine_results needs at least one image.")
    _check_alike(inputs)
    grid, shape = _grid(inputs, wcs)
    _warn_of_repeats(inputs)

    flux, variance, counts, dark, inverse_flat = np.zeros((5, *shape))
    flags, saturated = np.zeros(shape, np.uint8), np.zeros(shape, bool)
    dark_errors: dict[Any, np.ndarray] = {}
    areas = []
    for index, one in enumerate(inputs):
        layers, dither = Layers.of(one.image, one.dark_scale), (0, 0)
        if wcs is not None:
            layers = layers.reprojected(one.wcs, grid, shape)
            if not layers.counts.any():
                raise InputError(f"images[{index}] lies outside wcs. Check both, or leave it out.")
            shift = pixel_to_pixel(inputs[0].wcs, one.wcs, 0.0, 0.0)
            dither = tuple(np.rint(np.divide(shift, _APERTURE_PIXELS)))
        flux += layers.counts * layers.flux
        variance += layers.counts**2 * layers.variance
        counts += layers.counts
        dark += layers.counts * layers.dark
        inverse_flat += layers.counts * layers.inverse_flat
        flags |= layers.flags
        saturated |= layers.saturated
        areas.append(layers.area)
        if layers.dark_variance.any():
            key = one.dark_label, dither
            error = layers.counts * np.sqrt(layers.dark_variance)
            dark_errors[key] = dark_errors.get(key, 0) + error

    # Leaving out the runs in which a pixel saturates would keep only those in which it is faint.
    divisor = np.where((counts > 0) & ~saturated, counts, np.nan)
    dark_variance = sum((error**2 for error in dark_errors.values()), np.zeros(shape)) / divisor**2
    error = np.sqrt(variance / divisor**2 + dark_variance * inputs[0].dark_scale ** 2)
    header = _header(inputs, areas, reprojected=wcs is not None)
    flags[counts < header["NCOMBINE"]] |= np.uint8(PixelFlag.INCOMPLETE)
    for card, bit in (("EMNVARY", PixelFlag.VARYING), ("EMNSAT", PixelFlag.SATURATED)):
        set_cards(header, **{card: int(np.count_nonzero(flags & np.uint8(bit)))})
    mask, unit = np.isnan(divisor), inputs[0].image.unit
    result = CCDData(flux / divisor, unit=unit, mask=mask, flags=flags, wcs=grid, meta=header)
    result.uncertainty = StdDevUncertainty(error, copy=False)
    keep_frame_counts(result, counts)
    if header.get("EMFLAT"):  # the response that would give the same photon noise
        attach_map(result, FLAT, (divisor / inverse_flat).astype(np.float32))
    if header.get("EMDARKSB", "none") != "none":
        subtracted = Dark(dark / divisor, dark_variance, header["EMDARKSB"])
        keep_dark(result, subtracted)
        set_cards(header, **subtracted.cards())
    return result


def _check_alike(inputs: list[_Input]) -> None:
    """Refuse images whose fluxes do not mean the same."""

    def traits(one: _Input) -> dict[str, Any]:
        header = one.header
        filters = [str(header[key]).strip() for key in _FILTER_CARDS if key in header]
        return {
            "unit": one.image.unit,
            "exposure (EXPTIME)": header.get("EXPTIME"),
            "filter": " ".join(filters) or None,
            "oversampling (EMFINE)": header.get("EMFINE", 1),
            "dark": "not subtracted" if header.get("EMDARKSB", "none") == "none" else "subtracted",
            "flat": "applied" if header.get("EMFLAT") else "not applied",
        }

    first = traits(inputs[0])
    for index, one in enumerate(inputs):
        for name, value in traits(one).items():
            pair = first[name], value
            if all(isinstance(v, int | float) for v in pair):
                alike = math.isclose(*pair, rel_tol=_EXPOSURE_TOLERANCE)
            else:
                alike = pair[0] == pair[1]
            if not alike:
                one_text, other_text = ("unknown" if v is None else v for v in pair)
                raise InputError(
                    f"The images do not belong together: the {name} is {one_text} in images[0], "
                    f"but {other_text} in images[{index}]. Combine each kind by itself."
                )


def _grid(inputs: list[_Input], wcs: Any) -> tuple[WCS | None, tuple[int, ...]]:
    """Return the WCS and the shape of the result, if all the images can be put there."""
    first = inputs[0]
    if wcs is not None:
        if not (isinstance(wcs, WCS) and wcs.has_celestial):
            raise InputError("wcs must be a celestial astropy WCS, such as images[0].wcs.")
        for index, one in enumerate(inputs):
            if one.wcs is None or not one.wcs.has_celestial:
                raise InputError(
                    f"images[{index}] has no celestial WCS, so it cannot be put on wcs. Set its "
                    ".wcs first."
                )
        shape = tuple((wcs.array_shape or first.image.shape)[-2:])
        return remove_times((wcs if wcs.naxis == 2 else wcs.celestial).deepcopy()), shape
    for index, one in enumerate(inputs):
        if one.image.shape != first.image.shape:
            problem = f"has the shape {one.image.shape}, but images[0] has {first.image.shape}"
        elif (one.wcs is None) != (first.wcs is None):
            problem = "has a WCS, but images[0] has none"
            problem = problem if first.wcs is None else "has no WCS, but images[0] has one"
        elif not _same_place(first, one):
            problem = "has another WCS than images[0]"
        else:
            continue
        raise InputError(
            f"images[{index}] {problem}. To combine images on different grids, give each a WCS, "
            "and the grid of the result as wcs=."
        )
    return None if first.wcs is None else first.wcs.deepcopy(), first.image.shape


def _same_place(one: _Input, other: _Input) -> bool:
    """Return whether two images both lack a WCS, or have the same one within the tolerance."""
    if one.wcs is None or other.wcs is None:
        return one.wcs is other.wcs
    if one.wcs.world_axis_physical_types != other.wcs.world_axis_physical_types:
        return False
    height, width = one.image.shape
    corners = np.array([[0, width, 0, width], [0, 0, height, height]]) - 0.5
    moved = pixel_to_pixel(one.wcs, other.wcs, *corners)
    return bool(np.all(np.abs(moved - corners) < _GRID_TOLERANCE))


def _warn_of_repeats(inputs: list[_Input]) -> None:
    seen: dict[int, int] = {}
    for index, one in enumerate(inputs):
        earlier = seen.setdefault(hash(one.image.data.tobytes()), index)
        # Images in which next to nothing was counted can be equal by chance.
        if (
            earlier != index
            and np.ptp(np.nan_to_num(one.image.data))
            and _same_place(inputs[earlier], one)
        ):
            warn(
                f"images[{index}] is the same image as images[{earlier}], so the errors of the "
                "result are too small. Give each image once."
            )


def _header(inputs: list[_Input], areas: list[float], *, reprojected: bool) -> fits.Header:
    """Return the cards in which all the images agree, and those that are true of their mean."""
    headers, frames = [one.header for one in inputs], np.array([one.n_frames for one in inputs])
    header = without_pixel_cards(headers[0], resampled=True) if reprojected else headers[0].copy()
    for key in set(header) - {"", "COMMENT", "HISTORY"}:
        differs = any(other.get(key) != headers[0].get(key) for other in headers)
        if differs or _NOT_OF_A_MEAN.fullmatch(key) or (reprojected and key.startswith("EMGUIDE")):
            header.remove(key, remove_all=True)

    def cards(key: str, default: Any = math.nan) -> np.ndarray:
        return np.array([one.get(key, default) for one in headers])

    shares = frames / frames.sum()
    header["NCOMBINE"] = (int(frames.sum()), "number of frames")
    if "EXPTIME" not in header and "EXPTIME" in headers[0]:
        header["EXPTIME"] = (float(shares @ cards("EXPTIME")), "[s] of one frame")
    Period.joined(Period.read(one.header).for_mean_of(one.n_frames) for one in inputs).write(header)
    found = {
        # The images are taken to share one model, so its errors add linearly.
        "EMCALREL": shares @ cards("EMCALREL"),
        "EMCALABS": shares @ (cards("EMCALABS") * areas),
        "EMLEVERR": np.linalg.norm(shares * cards("EMLEVERR") * areas),
        "EMCOSMIC": cards("EMCOSMIC").sum(),
        "EMNEXCL": cards("EMNEXCL", 0).sum() or math.nan,
        "EMNIMAGE": cards("EMNIMAGE", 1).sum(),
        "EMAREA": shares @ (cards("EMAREA", 1) * areas) if reprojected else math.nan,
    }
    set_cards(header, **{key: value.item() for key, value in found.items() if np.isfinite(value)})
    set_cards(header, EMCCDVER=__version__, EMSTRAT=_strategy_label(inputs, shares))
    if headers[0].get("EMDARKSB", "none") != "none":
        set_cards(header, EMDARKSB=header.get("EMDARKSB", "given"))
        if len(labels := {one.dark_label for one in inputs}) == 1:
            set_cards(header, EMDARKID=labels.pop())
    return header


def _strategy_label(inputs: list[_Input], shares: np.ndarray) -> str:
    """Return the label of the strategy whose statistics the mean has."""
    if len(labels := {one.header.get("EMSTRAT", "unknown") for one in inputs}) > 1:
        return "several strategies"
    label = labels.pop()
    # These strategies give the analogue mean of a few frames, however many such images there are.
    short = shares @ np.array([one.n_frames < FEWEST_FRAMES for one in inputs]) > 0.5
    return repr(Analogue()) if short and label.startswith(("Optimal", "Combined")) else label
