"""Accuracy, error coverage and time of calibrate_gain, and the cost of undoing a smear."""

import numpy as np

import emccdproc as em

from .common import CAMERA, best_times, report

_TAIL = 0.02 * np.exp(-np.arange(20) / 4)
# Electronics that are not ideal, as changes to a camera with a response of 20 times its noise.
_ELECTRONICS = {
    "undershoot": {"smear": -0.13},
    "smear with a tail": {"smear": 0.05, "smear_tail": _TAIL},
    "codes 16 adu apart": {"code_step": 16},
    "missing codes": {"missing_codes": [[code, code + 1, 0.5] for code in range(7, 4000, 16)]},
    "wings": {"noise_shape": [[0.9, 0, 1], [0.09, 0, 2], [0.01, 0, 4]]},
    "pickup": {"noise_shape": [[1, 2 * np.sin(phase), 1] for phase in np.arange(7) * np.pi / 3.5]},
}


def camera(ratio, serial_cic):
    return CAMERA.replace(response=10 * ratio, dark_charge=0.02, serial_cic=serial_cic)


def ten_million(model, seed=1):
    return em.simulate_frames(0, model, 40, shape=(500, 500), seed=seed)


def per_cent_off(darks, model):
    return 100 * (em.calibrate_gain(darks).response / model.response - 1).value


def accuracy():
    for ratio, serial_cic in ((10, 0), (10, 0.2), (50, 0.1)):
        model = camera(ratio, serial_cic)
        errors = [per_cent_off(ten_million(model, seed), model) for seed in range(8)]
        label = f"1e7 pixels, g/sigma {ratio}, serial CIC {serial_cic}:"
        note = f"mean {np.mean(errors):+.2f}, worst {np.max(np.abs(errors)):.2f}"
        report(f"{label} rms error, %", np.sqrt(np.mean(np.square(errors))), most=1, note=note)


def electronics():
    for label, changes in {"ideal": {}, **_ELECTRONICS}.items():
        model = camera(20, 0).replace(**changes)
        darks = ten_million(model)
        report(f"1e7 pixels, {label}: error, %", abs(per_cent_off(darks, model)), most=2)
        seconds = best_times({"": lambda darks=darks: em.calibrate_gain(darks)}, 1)[""]
        report(f"1e7 pixels, {label}: time, s", seconds, most=3)


def coverage():
    rng = np.random.default_rng(1)
    for ratio in (20, 5, 2.2):
        pulls, inside = [], []
        for seed in range(60):
            # Two cameras in five have no serial CIC, and the others up to 0.2.
            model = camera(ratio, rng.uniform(0, 0.2) * (seed % 5 > 1))
            found = em.calibrate_gain(em.simulate_frames(0, model, 2, shape=(512, 512), seed=seed))
            pulls.append(abs((found.response - model.response) / found.errors["response"]).value)
            low, high = found.intervals["response"]
            inside.append(low < model.response < high)
        within = [np.mean(np.less(pulls, sigmas)) for sigmas in (1, 2)]
        note = f"within one error: {within[0]:.2f}, two: {within[1]:.2f}"
        # 60 trials measure a rate of 0.68 to 0.06.
        label = f"g/sigma {ratio}: share of intervals that hold the truth"
        report(label, np.mean(inside), least=0.56, most=0.8, note=note)


def smeared_counting():
    models = {"clean": CAMERA} | {r: CAMERA.replace(smear=0.15, readout=r) for r in ("+x", "-x")}
    calls = {}
    for name, model in models.items():
        cube = em.simulate_frames(0.1, model, 320, shape=(512, 512), seed=1).data
        calls[name] = lambda cube=cube, model=model: em.count_photons(cube, model, threads=1)
    times = best_times(calls)
    for readout in ("+x", "-x"):
        label = f"counting with a smear along {readout}, over the clean time"
        report(label, times[readout] / times["clean"], most=1.5)


def run(folder):
    accuracy()
    electronics()
    coverage()
    smeared_counting()
