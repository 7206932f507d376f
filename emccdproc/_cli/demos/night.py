"""A night's folder: darks and flats, an eclipsing binary in two files, and a second field."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import emccdproc as em

from ..._output import check_output
from ..._simulation.scenes import star_field
from .. import files

_SHAPE, _EXPOSURE, _N_FRAMES = (64, 64), 0.1, 400
_TARGET, _COMPARISON, _DEPTH = 60.0, 600.0, 0.5
_TARGETS = """object,role,x,y,mag
Demo Binary,target,20,24,
Demo Binary,comparison,44,40,12.0
Demo Binary,check,46,16,
"""
_NAMES = ("darks", "flat-darks", "flats", "binary-001", "binary-002", "cluster")


def show(camera: em.EMGainModel, args: Namespace) -> None:
    """Write the night's raw files, reduce them, and compare the light curve with the truth."""
    raw, output = (Path(args.output).expanduser() / name for name in ("night-raw", "night"))
    raw.mkdir(exist_ok=True)
    paths, targets = [raw / f"{name}.fits" for name in _NAMES], raw / "targets.csv"
    for path in (*paths, targets):
        check_output(path, overwrite=args.overwrite)
    phase = np.linspace(-1, 1, 2 * _N_FRAMES)
    _observe(camera, phase, paths)
    targets.write_text(_TARGETS)
    print(f"\nemccdproc night {raw} -o {output} --targets {targets}\n")
    log = em.reduce_night(raw, output, targets=targets, overwrite=args.overwrite)
    print(
        "\n".join(log["run", "kind", "n_frames", "status", "darks", "flat"].pformat(max_width=-1))
    )

    curve = em.read_result(output / next(filter(None, log["curve"])))
    print(f"\n{'Flux ratio':<18}{'true':>8}  recovered")
    for name, rows, share in (
        ("out of eclipse", abs(phase) > 0.4, 1),
        ("in eclipse", abs(phase) < 0.3, 1 - _DEPTH),
    ):
        ratio = np.asarray(curve["relative_flux"])[rows]
        error = np.nanstd(ratio) / np.sqrt(len(ratio))
        true = share * _TARGET / _COMPARISON
        print(f"  {name:<16}{true:8g}  {np.nanmean(ratio):.4f} +/- {error:.4f}")
    print(f"\nOpen {output / 'index.html'} in a browser.")


def _observe(camera: em.EMGainModel, phase: np.ndarray, paths: list[Path]) -> None:
    """Write the raw files. The flats are taken at a lower gain, and have darks of their own."""
    y, x = np.indices(_SHAPE)
    response = 1 - 0.25 * np.exp(-((x - 20) ** 2 + (y - 26) ** 2) / 120)  # a speck of dust
    eclipse = 1 - _DEPTH * np.clip((0.4 - abs(phase)) / 0.1, 0, 1)
    binary = np.empty((len(phase), *_SHAPE))
    for frame, drift in enumerate(1.5 * (phase + 1)):
        stars = [(20, 24, _TARGET * eclipse[frame]), (44, 40, _COMPARISON), (46, 16, 150)]
        binary[frame] = 0.1 + star_field(_SHAPE, [(a + drift, b, f) for a, b, f in stars], 1.6)
    members = np.random.default_rng(1).uniform((8, 8, 5), (56, 56, 80), (12, 3))
    cluster = 0.1 + star_field(_SHAPE, members.tolist(), 1.6)
    runs: list[tuple[Any, str, str, int, str]] = [
        (0, "dark", "", 200, "00:10:00"),
        (0, "dark", "", 100, "00:15:00"),
        (60, "flat", "", 100, "00:20:00"),
        (binary[:_N_FRAMES], "light", "Demo Binary", 200, "03:00:00"),
        (binary[_N_FRAMES:], "light", "Demo Binary", 200, "03:00:40"),
        (cluster, "light", "Demo Cluster", 200, "04:00:00"),
    ]
    for seed, (path, (light, kind, name, gain, clock)) in enumerate(zip(paths, runs, strict=True)):
        frames = em.simulate_frames(
            light * response,
            camera.replace(response=gain),
            _N_FRAMES,
            exposure=_EXPOSURE,
            seed=seed,
        )
        frames.meta.update(IMAGETYP=kind, OBJECT=name or kind, FILTER="V", EMGAIN=gain)
        frames.meta.update({"DATE-OBS": f"2025-03-01T{clock}.000", "KCT": _EXPOSURE})
        files.write_result(frames, path, overwrite=True)
