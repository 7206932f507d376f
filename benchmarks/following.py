"""Following a run that grows: the cost of a late update over that of an early one."""

import time
import warnings

import numpy as np
from astropy.io import fits

import emccdproc as em

from .common import CAMERA, report


def run(folder):
    warnings.simplefilter(
        "ignore", em.SaturationWarning
    )  # the frames repeat, and so do their peaks
    y, x = np.indices((64, 64))
    stars = sum(a * np.exp(-((x - c) ** 2 + (y - c) ** 2) / 4) for a, c in ((10, 20), (60, 44)))
    frames = em.simulate_frames(0.1 + stars, CAMERA, 300, seed=1).data
    cards = fits.Header({"DATE-OBS": "2024-03-01T04:00:00.000", "EXPTIME": 0.01, "KCT": 0.011})
    (folder / "files").mkdir()
    header = fits.PrimaryHDU(frames, cards).header
    header["NAXIS3"] = 0
    (folder / "cube.fits").write_text(header.tostring())

    def extend_cube(_):
        with open(folder / "cube.fits", "ab") as file:
            file.write((frames ^ 0x8000).astype(">u2").tobytes())

    def fill_folder(update):
        for k, frame in enumerate(frames[:50], 50 * update):
            cards["DATE-OBS"] = f"2024-03-01T04:{k // 600:02}:{k % 600 / 10:06.3f}"
            fits.writeto(folder / "files" / f"{k}.fits", frame, cards)

    for name, grow, n_updates in (("cube.fits", extend_cube, 200), ("files", fill_folder, 80)):
        curves = em.follow_light_curve(
            folder / name, CAMERA, (20, 20), comparisons=[(44, 44)], timeout=9, interval=0
        )
        times = []
        for update in range(n_updates):
            grow(update)
            start = time.process_time()
            curve = next(curves)
            times.append(time.process_time() - start)
        early, late = np.median(times[12:20]), np.median(times[-8:])
        report(f"{name}: an update at {len(curve)} frames, ms", 1000 * late)
        report("the same over an early one", late / early, most=1.5)
