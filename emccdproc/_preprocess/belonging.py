"""Warning of frames, darks, flats and models that by their headers do not belong together."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from .._detector.model import EMGainModel
from .._errors import warn
from .._io import CameraSettings, FrameStream
from .._io.binning import Binning
from .._io.header import Cards, as_header
from .._io.traits import (
    OF_A_RUN,
    OF_DARKS,
    OF_FLATS,
    Stated,
    Traits,
    differences,
    read_traits,
    select,
    warn_of_mixture,
)
from .options import Options

_LIT, _UNLIT = ("light", "flat"), ("dark", "bias")


def watch_for_mixtures(stream: FrameStream, options: Options) -> None:
    """Arrange a warning if frames with different settings are combined in one image or plane.

    Frames from an iterator are checked as they arrive.
    """
    binning, exclude = options.binning or Binning(), options.exclude

    def groups_of(start: int, stop: int) -> list[int]:
        used = np.arange(start, stop)[~exclude.among(start, stop - start)]
        return np.unique(binning.of(used)).tolist()

    stream.mixtures.watch((*OF_DARKS, "frame type") if options.darks else OF_A_RUN, groups_of)


def warn_of_unlike_frames(later: CameraSettings, earlier: CameraSettings) -> None:
    """Warn if frames are added to earlier ones that were taken with other settings."""
    for one, other in differences(later.traits, earlier.traits, OF_A_RUN):
        warn_of_mixture(one, "the frames that are added", other, "the earlier ones")


def warn_of_unlike_readout(stream: FrameStream, first: FrameStream) -> None:
    """Warn if frames of one calibration have other readout settings than its first frames."""
    for one, other in differences(stream.settings.traits, first.settings.traits, OF_DARKS):
        warn(
            f"The frames of one calibration differ in {one.trait}: {one} in {stream.name}, but "
            f"{other} in {first.name}. Take them all with the same settings."
        )


def warn_if_lit(traits: Traits, name: str) -> None:
    """Warn of darks whose header says that they hold light."""
    if stated := _type_among(traits, _LIT):
        warn(
            f"{name} is given as a dark, but has {stated}. Any light in it is subtracted from the "
            f"frames. Check that it is the right file; if so, correct {stated.card}."
        )


def warn_if_unlit(traits: Traits, name: str) -> None:
    """Warn of science frames or flats whose header says that they hold no light."""
    if stated := _type_among(traits, _UNLIT):
        warn(
            f"{name} should hold light, but has {stated}. Check that it is the right file; if so, "
            f"correct {stated.card}."
        )


def warn_of_unlike_model(settings: CameraSettings, model: EMGainModel) -> None:
    """Warn if the model's darks have other readout settings than the frames."""
    for theirs, ours in differences(read_traits(model.meta.get), settings.traits, OF_DARKS):
        warn(
            f"The model's darks differ from the frames in {ours.trait}: they have {theirs}, and "
            f"the frames {ours}. The response, bias and noise may then differ too. Use darks "
            "that were taken and saved as the frames were."
        )


def warn_of_unlike_maps(settings: CameraSettings, model: EMGainModel, dark: Any, flat: Any) -> None:
    """Warn if the headers of the ``dark`` and ``flat`` arguments show that they do not fit."""
    of_dark, of_flat = _traits_of(dark), _traits_of(flat)
    if of_dark and "EMLEVERR" not in dark.meta:  # master_dark has looked at its own frames
        warn_if_lit(of_dark, "The image")
    warn_if_unlit(of_flat, "The flat")
    told = differences(read_traits(model.meta.get), settings.traits, OF_DARKS)
    unlike = {
        "dark": [p for p in differences(of_dark, settings.traits, OF_DARKS) if p not in told],
        "flat": differences(of_flat, settings.traits, OF_FLATS),
    }
    for name, pairs in unlike.items():
        for theirs, ours in pairs:
            warn(
                f"The {name} differs from the frames in {ours.trait}: it has {theirs}, and they "
                f"have {ours}. Use a {name} that was taken and saved as the frames were. If it "
                f"has been made to match them, correct {theirs.card}."
            )


def _traits_of(image: Any) -> Traits:
    meta = getattr(image, "meta", None)
    return read_traits(Cards([as_header(meta)]).value) if meta else ()


def _type_among(traits: Traits, types: Collection[str]) -> Stated | None:
    return next((one for one in select(traits, "frame type") if one.meaning in types), None)
