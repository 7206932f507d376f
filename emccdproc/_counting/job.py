"""What a count needs besides its sums: model, strategy, and what the first frames said."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

from .._conditioning.checks import check_match
from .._conditioning.conditioner import Conditioner, Options
from .._detector.model import EMGainModel
from .._frames import CameraSettings, FrameStream
from .._strategies.base import Strategy
from .._strategies.cards import describe
from .._strategies.estimate import estimate
from .._strategies.sums import PixelFlag
from .bins import BinClock, with_bin_axis
from .dark import Dark
from .gather import clipped, gather
from .result import to_ccddata, warn_of_findings, warn_of_mismatch
from .run import Counter, Run


@dataclass(frozen=True)
class Job:
    """A counter for frames like those of one stream, and the way from its runs to a result."""

    counter: Counter
    strategy: Strategy
    name: str
    shape: tuple[int, int]
    unit: u.UnitBase
    header: fits.Header
    wcs: WCS | None
    settings: CameraSettings

    @classmethod
    def for_stream(
        cls,
        stream: FrameStream,
        model: EMGainModel,
        strategy: Strategy,
        options: Options,
        frames_per_bin: int | None = None,
    ) -> Job:
        """Check the stream against the model, and prepare to count it."""
        check_match(stream, model)
        conditioner = Conditioner(model, stream.shape, stream.unit, options)
        return cls(
            counter=Counter(conditioner, strategy._features(model), frames_per_bin),
            strategy=strategy,
            name=stream.name,
            shape=stream.shape,
            unit=stream.unit,
            header=describe(
                conditioner.trim_header(stream.header), model, strategy, stream.settings.exposure
            ),
            wcs=conditioner.trim_wcs(stream.wcs),
            settings=stream.settings,
        )

    def parse_dark(self, dark: Any) -> Dark | None:
        """Check the ``dark`` argument."""
        conditioner = self.counter.conditioner
        return Dark.parse(
            dark, conditioner.model, conditioner.trimmed_shape, self.settings.exposure
        )

    def finish(
        self,
        run: Run,
        dark: Dark | None,
        clock: BinClock | None = None,
        *,
        threads: int = 1,
        judge: bool = True,
    ) -> CCDData:
        """The run's result, with any warnings. The run itself is left as it was.

        Without ``judge``, only the frames are warned of, and not how the strategy fares on them.
        """
        conditioner = self.counter.conditioner
        sums = replace(gather(run, conditioner), threads=threads)
        result = estimate(sums, self.strategy, self.counter.features, conditioner.model)
        if any("lost" in tally.extras for tally in run.tallies.values()):
            whole = [run.tallies[index].n_frames for index in sorted(run.tallies)]
            result.flags[sums.counts < np.array(whole)[:, None, None]] |= np.uint8(
                PixelFlag.INCOMPLETE
            )
        if run.top.value:
            spoiled = clipped(run, conditioner, result)
            result.flux[spoiled] = np.nan
            result.flags[spoiled] |= np.uint8(PixelFlag.SATURATED)
        warn_of_mismatch(run.record, conditioner)
        if judge:
            warn_of_findings(result, self.strategy)

        header, wcs = self.header.copy(), None if self.wcs is None else self.wcs.deepcopy()
        header["NCOMBINE"] = (run.record.n_frames, "number of frames")
        if clock is not None:
            wcs = with_bin_axis(wcs, result.flux.shape)
        image = to_ccddata(
            result,
            conditioner,
            run.record,
            header=header,
            wcs=wcs,
            dark=dark,
            cube=clock is not None,
        )
        if clock is not None:
            clock.write(image.meta)
        return image
