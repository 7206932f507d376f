"""Photon counting, gain calibration and lucky imaging for electron-multiplying CCDs."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._version import __version__

# Names load on first use, so that the command line can start without numba.
_HOMES = {
    "_counting.accumulator": ["PhotonAccumulator"],
    "_counting.bins": ["bin_times"],
    "_counting.count": ["count_photons"],
    "_detector.model": ["EMGainModel"],
    "_errors": [
        "EMCCDError",
        "EMCCDWarning",
        "ModelMismatchWarning",
        "SaturationWarning",
        "VaryingLightWarning",
    ],
    "_frames.instruments": ["Instrument", "register_instrument"],
    "_simulation": ["simulate_frames"],
    "_strategies.corrector": ["PhotometricCorrector"],
    "_strategies.sums": ["PixelFlag"],
    "_strategies.threshold": ["Analogue", "PhotonCounting", "PoissonProbability", "ThresholdStrategy"],
    "_strategies.whole_stack": ["Combined", "Optimal"],
    "_calibration.darks": ["calibrate_gain"],
    "_calibration.photon_transfer": ["calibrate_photon_transfer"],
    "_lucky.image": ["LuckyResult", "lucky_image"],
}


def __getattr__(name: str) -> object:
    if name in ("plots", "theory"):
        return _import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
