"""What the form of the input costs, over the time of a clean uint16 cube."""

import numpy as np
from astropy.io import fits

import emccdproc as em

from .common import CAMERA, best_times, report

SHAPE = (1000, 512, 512)


def run(folder):
    cube = em.simulate_frames(0.3, CAMERA, SHAPE[0], shape=SHAPE[1:], seed=1).data
    floats = cube.astype(np.float32)
    fractional = floats + np.random.default_rng(1).uniform(-0.5, 0.5, SHAPE[1:]).astype(np.float32)
    bad = np.random.default_rng(2).random(SHAPE[1:]) < 0.001
    fits.writeto(folder / "words.fits", cube)
    fits.writeto(folder / "floats.fits", floats)
    np.save(folder / "words.npy", cube)

    def count(frames):
        return lambda: em.count_photons(frames, CAMERA)

    def read(path):
        def into_one_buffer():
            with open(path, "rb", buffering=0) as file:
                while file.readinto(buffer):
                    pass

        return into_one_buffer

    buffer = bytearray(1 << 23)
    times = best_times(
        {
            "clean": count(cube),
            "floats": count(floats),
            "fractional": count(fractional),
            "mask": count(em.FrameSeries(cube, mask=bad)),
            "FITS": count(folder / "words.fits"),
            "float FITS": count(folder / "floats.fits"),
            "npy": count(folder / "words.npy"),
            "read": read(folder / "words.fits"),
        }
    )
    clean = times["clean"]
    report("float32 of whole numbers, over clean", times["floats"] / clean, most=2)
    report("float32 of fractions, over clean", times["fractional"] / clean, most=2)
    report("a fixed bad-pixel mask, over clean", times["mask"] / clean, most=1.15)
    report("from a FITS file, over clean", times["FITS"] / clean)
    report("from a NumPy file, over clean", times["npy"] / clean)
    report("from a float32 FITS file, over clean", times["float FITS"] / clean)
    report("clean, over a plain read of the same bytes", clean / times["read"])
    note = f"{1e3 * times['FITS']:.0f} ms against {1e3 * times['read']:.0f} ms"
    report("from a FITS file, over a plain read", times["FITS"] / times["read"], most=4, note=note)
