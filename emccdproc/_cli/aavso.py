"""The flags for an AAVSO report, which are checked before the frames are measured."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields

import numpy as np

from .._errors import InputError
from .._io import FrameStream
from .._photometry.aavso import Submission, require_dates
from .._photometry.provenance import names_in_header


def submission_of(args: Namespace, layout: str) -> Submission:
    """Return the report's details from the flags. Refuse a missing observer or magnitudes."""
    submission = Submission(*(getattr(args, field.name) for field in fields(Submission)))
    submission.check_format(layout)
    if layout == "aavso" and not np.isfinite(args.magnitudes or []).any():
        raise InputError("The AAVSO's format needs the comparisons' --magnitudes.")
    return submission


def check_header(submission: Submission, stream: FrameStream) -> None:
    """Refuse frames that lack a date, or a star or filter that the flags do not supply."""
    submission.completed(names_in_header(stream))
    require_dates(stream.n_frames is None or stream.times().start is not None)
