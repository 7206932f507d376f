"""``emccdproc info``"""

import sys
from argparse import Namespace
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from .._errors import EMCCDError, ModelFileError
from .._io import open_frames
from .._io.files import find_files
from .files import load_instruments

_PORTS = {"em": "electron-multiplying", "conventional": "conventional (no EM gain)"}


def run(args: Namespace) -> int:
    """Describe each file. One that cannot be read does not stop the others."""
    load_instruments(args.instruments)
    failures: list[EMCCDError] = []

    def attempt(action: Callable[[str], Any], name: str) -> Any:
        try:
            return action(name)
        except EMCCDError as error:
            failures.append(error)
            print(f"emccdproc: error: {error}", file=sys.stderr)
            return None

    for given in args.files:
        for path in attempt(find_files, given) or []:
            if text := attempt(_describe, path):
                print(f"{path}\n{text}")
    return int(bool(failures))


def _describe(path: str) -> str:
    try:
        stream = open_frames(path, same_exposure=False)
    except ModelFileError:
        from .._detector.model import EMGainModel

        return "\n".join(f"  {line}" for line in str(EMGainModel.read(path)).splitlines())
    n_frames = sum(source.n_frames for source in stream.sources())
    chunk = next(stream.batches(1)).load()
    first = chunk.data[0] if chunk.mask is None else chunk.data[0][~chunk.mask[0]]
    settings, (ny, nx) = stream.settings, stream.shape
    start = settings.start and datetime.fromtimestamp(settings.start, UTC)
    lines = {
        "format": stream.kind,
        "frames": f"{n_frames} of {nx} x {ny} pixels (x by y)",
        "first frame": first.size
        and f"mean {first.mean(dtype=float):.2f}, median {np.median(first):.6g}, "
        f"from {first.min():.6g} to {first.max():.6g} {stream.unit}",
        "instrument": settings.instrument,
        "exposure": "mixed"
        if stream.mixed_exposures
        else settings.exposure and f"{settings.exposure:.6g} s",
        "cycle": settings.cycle and f"{settings.cycle:.6g} s",
        "start": start and f"{start:%Y-%m-%dT%H:%M:%S.%f}"[:-3] + " UTC",
        "port": _PORTS.get(settings.port or ""),
        "EM gain set": "none"
        if settings.port == "conventional"
        else settings.gain_setting and f"{settings.gain_setting:g}",
        "conversion": settings.conversion_gain and f"{settings.conversion_gain:g} electron / adu",
    }
    if "EMSTRAT" in stream.header:
        lines["note"] = f"counted with {stream.header['EMSTRAT']}"
    elif settings.averaged:
        lines["note"] = "an average or sum of several reads, which cannot be counted"
    elif "GAIN" in stream.header and not (settings.gain_setting or settings.conversion_gain):
        lines["note"] = f"GAIN = {stream.header['GAIN']} is ambiguous, and is not used"
    always = ("exposure", "EM gain set")
    return "\n".join(f"  {k:<13}{v or 'unknown'}" for k, v in lines.items() if v or k in always)
