"""Photon counting, light curves and speckle imaging for electron-multiplying CCDs."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._version import __version__ as __version__

if _TYPE_CHECKING:
    from . import plots as plots
    from . import theory as theory
    from ._calibration.darks import calibrate_gain
    from ._calibration.linearity import calibrate_nonlinearity
    from ._calibration.photon_transfer import calibrate_photon_transfer
    from ._counting.accumulator import PhotonAccumulator
    from ._counting.bin_times import bin_times
    from ._counting.calibrated import calibrated_frames
    from ._counting.combine import combine_results
    from ._counting.count import count_photons
    from ._counting.expected_uncertainty import expected_uncertainty
    from ._counting.master_dark import master_dark
    from ._counting.pixel_maps import frame_counts
    from ._detector.model import EMGainModel
    from ._detector.nonlinearity import NonLinearity
    from ._errors import (
        AlignmentWarning,
        EMCCDError,
        EMCCDWarning,
        ModelMismatchWarning,
        OutlierWarning,
        SaturationWarning,
        VaryingLightWarning,
    )
    from ._estimator.result import PixelFlag
    from ._flat.master import master_flat
    from ._io.attachments import outlier_table
    from ._io.frame_times import frame_times
    from ._io.instruments import Instrument, register_instrument
    from ._io.phases import phase_groups
    from ._io.series import FrameSeries
    from ._lucky.image import lucky_image
    from ._lucky.result import LuckyResult
    from ._night.night import night_log, reduce_night
    from ._photometry.apertures import aperture_flux
    from ._photometry.curve import find_stars, light_curve
    from ._photometry.flags import LightCurveFlag
    from ._photometry.follow import follow_light_curve
    from ._photometry.output import write_light_curve
    from ._results import read_result, write_result
    from ._simulation.frames import simulate_frames
    from ._speckle.interferometry import speckle_interferometry
    from ._speckle.result import SpeckleResult
    from ._strategies.corrector import PhotometricCorrector
    from ._strategies.threshold import (
        Analogue,
        PhotonCounting,
        PoissonProbability,
        ThresholdStrategy,
    )
    from ._strategies.whole_stack import Combined, Optimal

__all__ = [
    "AlignmentWarning",
    "Analogue",
    "Combined",
    "EMCCDError",
    "EMCCDWarning",
    "EMGainModel",
    "FrameSeries",
    "Instrument",
    "LightCurveFlag",
    "LuckyResult",
    "ModelMismatchWarning",
    "NonLinearity",
    "Optimal",
    "OutlierWarning",
    "PhotometricCorrector",
    "PhotonAccumulator",
    "PhotonCounting",
    "PixelFlag",
    "PoissonProbability",
    "SaturationWarning",
    "SpeckleResult",
    "ThresholdStrategy",
    "VaryingLightWarning",
    "aperture_flux",
    "bin_times",
    "calibrate_gain",
    "calibrate_nonlinearity",
    "calibrate_photon_transfer",
    "calibrated_frames",
    "combine_results",
    "count_photons",
    "expected_uncertainty",
    "find_stars",
    "follow_light_curve",
    "frame_counts",
    "frame_times",
    "light_curve",
    "lucky_image",
    "master_dark",
    "master_flat",
    "night_log",
    "outlier_table",
    "phase_groups",
    "read_result",
    "reduce_night",
    "register_instrument",
    "simulate_frames",
    "speckle_interferometry",
    "write_light_curve",
    "write_result",
]

# Names load on first use, so that the command line can start without numba.
_HOMES = {
    "_calibration.darks": "calibrate_gain",
    "_calibration.linearity": "calibrate_nonlinearity",
    "_calibration.photon_transfer": "calibrate_photon_transfer",
    "_counting.accumulator": "PhotonAccumulator",
    "_counting.bin_times": "bin_times",
    "_counting.calibrated": "calibrated_frames",
    "_counting.combine": "combine_results",
    "_counting.count": "count_photons",
    "_counting.expected_uncertainty": "expected_uncertainty",
    "_counting.pixel_maps": "frame_counts",
    "_counting.master_dark": "master_dark",
    "_detector.model": "EMGainModel",
    "_detector.nonlinearity": "NonLinearity",
    "_flat.master": "master_flat",
    "_io.frame_times": "frame_times",
    "_io.phases": "phase_groups",
    "_io.series": "FrameSeries",
    "_errors": "AlignmentWarning EMCCDError EMCCDWarning ModelMismatchWarning SaturationWarning "
    "OutlierWarning VaryingLightWarning",
    "_io.attachments": "outlier_table",
    "_io.instruments": "Instrument register_instrument",
    "_lucky.image": "lucky_image",
    "_lucky.result": "LuckyResult",
    "_night.night": "night_log reduce_night",
    "_photometry.apertures": "aperture_flux",
    "_photometry.curve": "find_stars light_curve",
    "_photometry.follow": "follow_light_curve",
    "_photometry.output": "write_light_curve",
    "_photometry.flags": "LightCurveFlag",
    "_results": "read_result write_result",
    "_simulation.frames": "simulate_frames",
    "_speckle.interferometry": "speckle_interferometry",
    "_speckle.result": "SpeckleResult",
    "_strategies.corrector": "PhotometricCorrector",
    "_estimator.result": "PixelFlag",
    "_strategies.threshold": "Analogue PhotonCounting PoissonProbability ThresholdStrategy",
    "_strategies.whole_stack": "Combined Optimal",
}
_MODULES = ["plots", "theory"]


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]


if not _TYPE_CHECKING:  # a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f".{name}", __name__)
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(_import_module(f".{home}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
