"""Light curves on random lifelike nights beside a plain aperture, and their time on rich fields."""

import os
import time
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

import emccdproc as em
from tests import random_nights as nights
from tests import real_fields

from .common import best_times, report

N_NIGHTS = int(os.environ.get("EMCCDPROC_NIGHTS", "200"))
#: A target is faint below this many electrons per frame.
FAINT = 30


def score(seed):
    """One night's outcome. A night that is wrong or has a needless warning is printed."""
    night = nights.random_night(seed)
    curve = nights.package_curve(night)
    ours = nights.judge(night, curve)
    plain = {r: nights.judge(night, one) for r, one in nights.aperture_curves(night).items()}
    usual, needless = plain[nights.USUAL_RADIUS], nights.needless_warning(night, ours)
    if ours.wrong or needless:
        said = curve.doubts[:1] or ["silent" if ours.silently_wrong else "flagged"]
        print(f"  {night}:", "; ".join([*ours.faults[:2], said[0][:80]]), flush=True)
    best = min(verdict.scatter for verdict in plain.values())
    return {
        "kind": night.kind,
        "faint": night.target_flux < FAINT,
        "wrong": ours.wrong,
        "silent": ours.silently_wrong,
        "needless": needless,
        "aperture wrong": usual.wrong,
        "errors off": not ours.wrong and abs(ours.scatter_over_error - 1) > 0.2,
        # The precision of a wrong curve means nothing.
        "aperture time": np.nan if ours.wrong or usual.wrong else (best / ours.scatter) ** 2,
    }


def random_nights():
    rows = [score(seed) for seed in range(N_NIGHTS)]
    outcome = {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def per_cent(name, among=slice(None)):
        return 100 * outcome[name][among].mean()

    for kind, most in (("isolated", 3), ("neighbour", 15), ("galaxy", None)):
        if (among := outcome["kind"] == kind).any():
            note = f"of {among.sum()}; the aperture: {per_cent('aperture wrong', among):.1f} %"
            report(
                f"{kind}: nights that are wrong, %", per_cent("wrong", among), most=most, note=note
            )
    isolated = outcome["kind"] == "isolated"
    report("all: nights that are silently wrong, %", per_cent("silent"), most=2)
    report("isolated: nights with a needless warning, %", per_cent("needless", isolated), most=5)
    report("all: right nights with errors off by a fifth, %", per_cent("errors off"))
    needed = outcome["aperture time"]
    faint = np.nanmedian(needed[isolated & outcome["faint"]])
    report("isolated, faint: the best aperture's time over ours", faint, least=1.35)
    worst = 1 / np.nanpercentile(needed[isolated], 10)
    report("isolated, worst tenth: our time over the best aperture's", worst, most=1.15)


def time_against_comparisons(counts=(3, 30, 300), n_frames=100):
    """The same frames of 324 stars are measured with more and more of them as comparisons."""
    rng = np.random.default_rng(0)
    grid = 20 + 22 * np.indices((18, 18)).reshape(2, -1).T
    places = rng.permutation(grid + rng.uniform(-3, 3, grid.shape))
    drift = np.linspace(0, 3, n_frames)
    stars = [(x + drift, y, rng.uniform(150, 600)) for x, y in places]
    frames = nights.read_out(nights.round_stars(stars, n_frames, rng, shape=(416, 416)), rng)
    measure = partial(em.light_curve, frames, nights.camera(), places[0], threads=1)
    calls = {count: partial(measure, comparisons=list(places[1 : count + 1])) for count in counts}
    times = best_times(calls, 2, time.process_time)
    for fewer, more in pairwise(counts):
        label, note = f"time for {more} comparisons over that for {fewer}", f"{times[more]:.2f} s"
        report(label, times[more] / times[fewer], most=(more + 1) / (fewer + 1), note=note)


def with_sep(sep, field):
    """Subtract each frame's sky, extract its sources, and sum the stars in apertures."""
    for frame, places in zip(field.frames, field.positions, strict=True):
        image = frame.astype(np.float32)
        sky = sep.Background(image)
        sky.subfrom(image)
        sep.extract(image, 5, err=sky.globalrms)
        sep.sum_circle(image, *places.T, 4, bkgann=(10, 16))


def time_on_a_real_field():
    if not (folder := os.environ.get("EMCCDPROC_TEST_DATA")):
        print("HAT-P-32 is not timed: EMCCDPROC_TEST_DATA is not set.")
        return
    try:
        import sep
    except ImportError:
        print("HAT-P-32 is not timed: sep is not installed.")
        return
    field = real_fields.hatp32(Path(folder))
    calls = {
        "ours": partial(em.light_curve, field.frames, field.model, **field.stars, threads=1),
        "sep": partial(with_sep, sep, field),
    }
    times = best_times(calls, 3, time.process_time)
    note = f"{times['ours']:.2f} s against {times['sep']:.2f} s"
    report("HAT-P-32: time over sep's", times["ours"] / times["sep"], most=3, note=note)


def run(folder):
    random_nights()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.EMCCDWarning)
        time_against_comparisons()
        time_on_a_real_field()
