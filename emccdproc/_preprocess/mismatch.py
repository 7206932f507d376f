"""Warning of frames whose bias or read noise is not the model's."""

from .._detector.model import conditioned_detector
from .._errors import ModelMismatchWarning, warn
from .._kernels.drift import FAR_BELOW, VALID
from .preprocessor import Preprocessor
from .sky_noise import warn_of_sky_noise
from .statistics import FrameStatistics

NOISE_STEPS = (
    "These steps change the noise too, if they come before counting: subtract_overscan row by row, "
    "subtract_bias or subtract_dark with a noisy master, flat_correct, block_reduce, "
    "block_average, median_filter, resampling, and combining frames."
)
# A mean drift of this many sigmas of read noise is warned of, even though it was corrected.
_LARGE_DRIFT = 5
# A warning is given if this share of the samples lie far below the bias, where read noise puts
# none.
_FAR_BELOW_SHARE = 0.02
# An offset of this many sigmas that was left in the samples is allowed for only roughly.
_LARGE_OFFSET = 0.7
# The read noise may differ from the model's by this share, plus what following the bias adds.
_NOISE_TOLERANCE = 0.08
# If the read noise is lower by this share, the warning names the earlier steps that can change it.
_MUCH_LESS_NOISE = 0.2


def warn_of_earlier_steps(statistics: FrameStatistics) -> None:
    """Warn of frames that were cleaned or smoothed before they were counted."""
    for message in statistics.earlier_steps:
        warn(message)


def warn_of_blank_frames(statistics: FrameStatistics) -> None:
    """Warn of the frames that were left out as blank, saturated, repeated or lit."""
    statistics.outliers.bad_frames.warn()


def warn_of_mismatch(statistics: FrameStatistics, preprocessor: Preprocessor) -> None:
    """Warn if the peak of empty pixels is not where, or as wide as, the model has it."""
    model, peak = preprocessor.model, preprocessor.drift.zero_peak(statistics)
    noise, drift = conditioned_detector(model).noise, statistics.drift / statistics.n_frames
    preprocessor.drift.warn_of_unfollowed(statistics)
    warn_of_sky_noise(statistics)
    advice = "Check that the darks match these frames in readout mode, window and temperature."
    from_image = preprocessor.options.overscan is None
    if abs(drift) > _LARGE_DRIFT * noise and from_image:
        problem = f"lies {drift:+.4g} adu from the model's; that was corrected"
    elif statistics.moments[FAR_BELOW] > _FAR_BELOW_SHARE * statistics.moments[VALID] + 3:
        problem = "lies well below the model's in some pixels"
    elif peak and abs(peak.significant_offset) > _LARGE_OFFSET * noise:
        problem = f"lies {peak.offset:+.3g} adu from the model's, which was corrected only roughly"
    else:
        left = max(statistics.sample_drift_variance, statistics.frame_drift_variance)
        expected = left / statistics.n_frames / (2 * noise or 1)
        if peak and abs(peak.significant_width) > _NOISE_TOLERANCE * noise + expected:
            if peak.width < -_MUCH_LESS_NOISE * noise or preprocessor.bias.mean < noise:
                advice += f" {NOISE_STEPS}"
            warn(
                f"The frames' read noise is about {1 + peak.width / noise:.2f} times the "
                "model's, or their bias has structure that it lacks. That was allowed for only "
                f"roughly. {advice}",
                ModelMismatchWarning,
            )
        return
    warn(f"The frames' bias {problem}. {advice}", ModelMismatchWarning)
