"""``emccdproc info``"""

import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._errors import EMCCDError, ModelFileError
from .._io import FrameStream, FrameTimes, open_frames
from .._io.files import find_files
from .._io.shift_speed import smear_hint
from .files import load_instruments, open_science, science_series

_PORTS = {"em": "electron-multiplying", "conventional": "conventional (no EM gain)"}


def run(args: Namespace) -> int:
    """Describe each file, or all as one. One that cannot be read does not stop the others."""
    load_instruments(args.instruments)
    failures: list[EMCCDError] = []

    def attempt(action: Callable[[Any], Any], given: Any) -> Any:
        try:
            return action(given)
        except EMCCDError as error:
            failures.append(error)
            print(f"emccdproc: error: {error}", file=sys.stderr)
            return None

    if args.together or args.times or args.start:  # these apply to the whole series
        stream = open_science(args, args.files, same_exposure=False)
        title = stream.paths[0] + (f" to {stream.paths[-1]}" if stream.paths[1:] else "")
        print(f"{title}\n{_describe(stream)}")
        return 0
    for given in args.files:
        for path in attempt(partial(find_files, raw=bool(args.raw_shape)), given) or []:
            if text := attempt(partial(_describe_file, args), path):
                print(f"{path}\n{text}")
    return int(bool(failures))


def _describe_file(args: Namespace, path: str) -> str:
    try:
        return _describe(open_frames(science_series(args, path), same_exposure=False))
    except ModelFileError:
        from .._detector.model import EMGainModel

        return "\n".join(f"  {line}" for line in str(EMGainModel.read(path)).splitlines())


def _describe(stream: FrameStream) -> str:
    times = stream.times()
    chunk = next(stream.batches(1)).load()
    first = chunk.data[0] if chunk.mask is None else chunk.data[0][~chunk.mask[0]]
    settings, (ny, nx) = stream.settings, stream.shape
    lines = {
        "format": stream.kind,
        "frames": f"{len(times)} of {nx} x {ny} pixels (x by y)",
        "view": settings.view,
        "first frame": first.size
        and f"mean {first.mean(dtype=float):.2f}, median {np.median(first):.6g}, "
        f"from {first.min():.6g} to {first.max():.6g} {stream.unit}",
        "instrument": settings.instrument,
        "exposure": "mixed"
        if stream.mixed_exposures
        else settings.exposure and f"{settings.exposure:.6g} s",
        **_time_lines(times, settings.cycle),
        "port": _PORTS.get(settings.port or ""),
        "EM gain set": "none"
        if settings.port == "conventional"
        else settings.gain_setting and f"{settings.gain_setting:g}",
        "preamplifier": f"{settings.preamp:g}"
        if isinstance(settings.preamp, float)
        else settings.preamp,
        "readout rate": settings.readout_rate and f"{settings.readout_rate:g} MHz",
        "conversion": settings.conversion_gain and f"{settings.conversion_gain:g} electron / adu",
    }
    if "EMSTRAT" in stream.header:
        lines["note"] = f"counted with {stream.header['EMSTRAT']}"
    elif settings.averaged:
        lines["note"] = "an average or sum of several reads, which cannot be counted"
    elif settings.processed:
        lines["note"] = f"{settings.processed}, and cannot be counted"
    elif "GAIN" in stream.header and not (settings.gain_setting or settings.conversion_gain):
        lines["note"] = f"GAIN = {stream.header['GAIN']} is ambiguous, and is not used"
    if "EMSTRAT" not in stream.header and settings.port != "conventional":
        lines["smear"] = smear_hint(stream.header, settings.exposure, ny)
    always = ("exposure", "start", "EM gain set")
    return "\n".join(f"  {k:<13}{v or 'unknown'}" for k, v in lines.items() if v or k in always)


def _time_lines(times: FrameTimes, stated_cycle: float | None) -> dict[str, Any]:
    cycle, start, elapsed = times.cycle or stated_cycle, times.start, times.elapsed
    if start is not None:
        start.precision = 3
    several = elapsed is not None and len(times) > 1
    losses = f"{times.n_lost} frames lost; " * bool(times.n_lost)
    return {
        "cycle": cycle and f"{cycle:.6g} s" + ", if there is no dead time" * times.assumed,
        "start": start is not None
        and f"{start.isot} UTC" + f", to {times.tick:.3g} s" * (times.tick > 1e-3),
        "duration": elapsed is not None
        and several
        and f"{elapsed[-1] + np.nan_to_num(times.exposures[-1]) / 2:.6g} s",
        "times from": (several or start is not None) and times.source,
        "gaps": (times.n_lost or times.n_gaps) and f"{losses}{times.n_gaps} pauses",
    }
