"""Accuracy, error coverage and time of calibrate_gain."""

import numpy as np

import emccdproc as em

from .common import best_times, report


def camera(ratio, serial_cic):
    return em.EMGainModel(
        response=10 * ratio, read_noise=10, bias=500, dark_charge=0.02, serial_cic=serial_cic
    )


def run(folder):
    for ratio, serial_cic in ((10, 0), (10, 0.2), (50, 0.1)):
        model = camera(ratio, serial_cic)
        darks = [em.simulate_frames(0, model, 40, shape=(500, 500), seed=seed) for seed in range(8)]
        errors = [100 * (em.calibrate_gain(d).response / model.response - 1).value for d in darks]
        label = f"1e7 pixels, g/sigma {ratio}, serial CIC {serial_cic}:"
        note = f"mean {np.mean(errors):+.2f}, worst {np.max(np.abs(errors)):.2f}"
        report(f"{label} rms error, %", np.sqrt(np.mean(np.square(errors))), most=1, note=note)
    seconds = best_times({"": lambda: em.calibrate_gain(darks[0])}, 3)[""]
    report("time for 1e7 pixels, s", seconds, most=3)
    rng = np.random.default_rng(1)
    for ratio in (20, 5, 2.2):
        pulls = []
        for seed in range(60):
            model = camera(ratio, rng.uniform(0, 0.2))
            found = em.calibrate_gain(em.simulate_frames(0, model, 2, shape=(512, 512), seed=seed))
            pulls.append(abs((found.response - model.response) / found.errors["response"]).value)
        note = f"within 2 sigma: {np.mean(np.less(pulls, 2)):.2f}"
        # 60 trials measure a rate of 0.68 to 0.06.
        report(
            f"g/sigma {ratio}: share within 1 sigma of the truth",
            np.mean(np.less(pulls, 1)),
            least=0.56,
            note=note,
        )
