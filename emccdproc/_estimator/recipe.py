"""What the estimator needs to know of a strategy, and the header that records it."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from .._detector.model import EMGainModel, raw_detector
from .._io import FrameStream
from .._io.cards import set_cards
from .._io.raw_cards import without_raw_cards
from .._io.times.period import Period
from .._preprocess.frame_transfer import FrameTransfer
from .._preprocess.preprocessor import Preprocessor
from .._version import __version__
from .features import Features
from .gain import GainCurve


@dataclass(frozen=True)
class Recipe:
    """The features and options of a strategy, for one camera."""

    features: Features
    #: True if the light is taken to be steady, False if to vary, and None if the data decide.
    steady: bool | None
    #: The strategy as the user would write it.
    label: str
    #: The ``follow_gain`` argument of the tasks.
    follow_gain: bool | None = None
    #: For frames picked from a run: the whole run's gain, whose mean is used instead of their own.
    run_gain: GainCurve | None = None


def result_header(
    stream: FrameStream, preprocessor: Preprocessor, *, per_frame: bool = False
) -> fits.Header:
    """Return the header that all results of these frames start from, without times or strategy.

    With ``per_frame``, the frames are not combined, so a single one keeps its other clocks.
    """
    header, settings = preprocessor.geometry.trim_header(stream.header), stream.settings
    header = without_raw_cards(
        header, settings.exposure, settings.cycle, same_frame=per_frame and stream.is_one_frame
    )
    return describe(header, preprocessor.model, "", settings.exposure)


def header_of_mean(
    source: fits.Header, model: EMGainModel, label: str, n_frames: int
) -> fits.Header:
    """Return the header for a mean that the user took, whose ``source`` may be one frame's."""
    header = describe(without_raw_cards(source, None, None), model, label, None)
    header["NCOMBINE"] = (n_frames, "number of frames")
    Period.read(source).for_mean_of(n_frames).write(header)
    return header


def describe(
    source: fits.Header, model: EMGainModel, label: str, exposure: float | None
) -> fits.Header:
    """Return a copy of a header, with the model, the strategy's label and the version."""
    header, detector = source.copy(), raw_detector(model)
    header.remove("NCOMBINE", ignore_missing=True, remove_all=True)
    if exposure is not None:
        header["EXPTIME"] = (exposure, "[s] of one frame")
    set_cards(
        header,
        EMCCDVER=__version__,
        EMSTRAT=card_text(label),
        EMRESP=detector.gain,
        EMNOISE=detector.noise,
        EMBIAS=float(np.mean(model.bias.value)),
        EMDARK=float(model.dark_charge.value),
        EMSERCIC=detector.serial_cic,
        EMSMEAR=model.smear,
        EMSTAGES=model.stages or 0,
    )
    if transfer := FrameTransfer.of(model, header.get("EXPTIME"), "these frames"):
        set_cards(header, EMFTRANS=transfer.share)
    if model.nonlinearity is not None:
        set_cards(header, EMNONLIN=float(np.abs(model.nonlinearity.correction - 1).max()))
    return header


def card_text(label: str) -> str:
    """Return a label as text that a header can hold."""
    return " ".join(label.encode("ascii", "replace").decode().split())[:60]
