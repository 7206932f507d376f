"""The frames of a task together with all the options that tasks share, checked once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from .._detector.model import EMGainModel, require_model
from .._errors import InputError
from .._estimator.gain import parse_follow_gain
from .._estimator.recipe import card_text, result_header
from .._io import CameraSettings, FrameStream, FrameTimes, open_frames
from .._io.cards import set_cards
from .._io.times.period import record_times
from .._pipeline import Driver
from .._preprocess.belonging import warn_if_lit, warn_if_unlit, warn_of_unlike_maps
from .._preprocess.dark import Dark
from .._preprocess.flat import Flat
from .._preprocess.geometry import Geometry
from .._preprocess.memory import MemoryUse
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics


@dataclass(frozen=True)
class Setup:
    """All that is known of an observation apart from its frames. It can be pickled."""

    preprocessor: Preprocessor
    #: The name, shape, unit and settings of the raw frames.
    name: str
    shape: tuple[int, int]
    unit: u.UnitBase
    settings: CameraSettings
    #: The header and WCS of the trimmed image. The header has no times and no strategy yet.
    header: fits.Header
    wcs: WCS | None
    follow_gain: bool | None
    #: These three are on the grid of the result: the trimmed frames, unless a task aligns them.
    mask: np.ndarray | None
    dark: Dark | None
    flat: Flat | None

    @property
    def model(self) -> EMGainModel:
        """The camera."""
        return self.preprocessor.model

    @property
    def geometry(self) -> Geometry:
        """The frames' shape, readout direction and trim."""
        return self.preprocessor.geometry

    @cached_property
    def unusable(self) -> np.ndarray:
        """The pixels of the trimmed frames that the mask, the dark or the flat rule out."""
        unusable = self.preprocessor.fixed_mask
        if self.dark is not None:
            unusable = unusable | ~np.isfinite(self.dark.level)
        return unusable if self.flat is None else unusable | np.isnan(self.flat.response)

    @cached_property
    def divided_dark(self) -> Dark | None:
        """The dark in the units of the result, which is after the flat field."""
        if self.dark is None or self.flat is None:
            return self.dark
        response = self.flat.response
        level, variance = self.dark.level / response, self.dark.variance / response**2
        return replace(self.dark, level=level, variance=variance)

    def with_maps(self, dark: Any, flat: Any) -> Self:
        """Return a copy with this ``dark`` and ``flat``, which are checked against the frames."""
        setup = replace(
            self,
            dark=Dark.parse(dark, self.model, self.geometry, self.settings.exposure),
            flat=Flat.parse(flat, self.model, self.geometry),
        )
        if setup.unusable.all():
            raise InputError("The mask, the dark and the flat field leave no pixel to use.")
        warn_of_unlike_maps(self.settings, self.model, dark, flat)
        return setup

    def dated_header(
        self, label: str, times: FrameTimes | None, used: np.ndarray | FrameStatistics
    ) -> fits.Header:
        """Return a header with the strategy's label and the times of the frames that were used.

        ``used`` is a boolean for each frame, or the run's statistics, which say which frames were
        left out. If ``times`` is `None`, the header gets no times.
        """
        header = self.header.copy()
        set_cards(header, EMSTRAT=card_text(label))
        if self.flat is not None:
            set_cards(header, EMFLAT=True)
        if times is not None:
            if isinstance(used, FrameStatistics):
                used = ~self.preprocessor.left_out(used).among(0, len(times))
            record_times(header, times, used)
        return header


@dataclass(frozen=True)
class Observation(Setup):
    """A `Setup` with its frames, and the driver that runs reducers over them."""

    stream: FrameStream
    driver: Driver

    @classmethod
    def of(
        cls,
        frames: Any,
        model: Any,
        arguments: Mapping[str, Any],
        *,
        per_frame: bool = False,
        read_again: bool = False,
        needs_light: bool = False,
    ) -> Observation:
        """Open the frames, and check them and the shared options against the model.

        ``arguments`` are those of the task by name, as ``locals()`` gives them. The shared ones
        are picked out here, so that an option has one meaning in every task. With ``per_frame``,
        the frames will not be combined, so a single one keeps all its header's clocks. With
        ``read_again``, the task calls `without_lit_frames` after its first pass, and may give what
        that returns as the ``frames`` of a new start. With ``needs_light``, the task is of no use
        on darks.
        """
        if isinstance(frames, Observation):
            return frames
        given = arguments.get
        model, follow_gain = require_model(model), parse_follow_gain(given("follow_gain"))
        driver = Driver.of(given("threads"), given("client"), given("progress"))
        options, stream = Options.among(arguments), open_frames(frames)
        preprocessor = Preprocessor.for_stream(stream, model, options, read_again=read_again)
        if options.darks:
            warn_if_lit(stream.settings.traits, stream.name)
        elif needs_light or given("flat") is not None or given("dark") is not None:
            warn_if_unlit(stream.settings.traits, stream.name)  # darks are counted without these
        observation = cls(
            preprocessor=preprocessor,
            name=stream.name,
            shape=stream.shape,
            unit=stream.unit,
            settings=stream.settings,
            header=result_header(stream, preprocessor, per_frame=per_frame),
            wcs=preprocessor.geometry.trim_wcs(stream.wcs),
            follow_gain=follow_gain,
            mask=preprocessor.fixed_mask if preprocessor.fixed_mask.any() else None,
            dark=None,
            flat=None,
            stream=stream,
            driver=driver,
        )
        return observation.with_maps(given("dark"), given("flat"))

    def without_lit_frames(self, statistics: FrameStatistics) -> Observation | None:
        """Return the observation to start again with, if a pass has kept frames that were lit."""
        if self.stream.rereadable and (other := self.preprocessor.without_lit_frames(statistics)):
            return replace(self, preprocessor=other)
        return None

    def sized_for(self, memory: MemoryUse) -> Observation:
        """Return the same, in batches small enough for a task that needs this much memory."""
        return replace(self, preprocessor=self.preprocessor.sized_for(memory))

    def referred_to(self, frame: int) -> Observation:
        """Return a copy with the WCS of this frame, for a result that lies on its grid."""
        return replace(self, wcs=self.geometry.trim_wcs(self.stream.wcs_at(frame)[0]))

    def require_rereadable(self, task: str) -> None:
        """Refuse frames that can be read only once, for a ``task`` that needs more passes."""
        if not self.stream.rereadable:
            raise InputError(
                f"{task} reads the frames more than once, but an iterator or generator can be "
                "read only once. Give files, an array or a list."
            )

    def without_frames(self) -> Setup:
        """Return the `Setup` alone, which can be kept or pickled after the frames are closed."""
        return Setup(*(getattr(self, field.name) for field in fields(Setup)))
