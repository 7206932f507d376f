"""The default strategy beside the plain mean, on random imperfect nights."""

import os

import numpy as np

from tests.nights import Night, judge

from .common import report

N_NIGHTS = int(os.environ.get("EMCCDPROC_NIGHTS", "200"))


def run(folder):
    nights = [Night.random(seed) for seed in range(N_NIGHTS)]
    outcomes = [judge(night, seed) for seed, night in enumerate(nights)]

    def column(name):
        return np.array([getattr(outcome, name) for outcome in outcomes])

    print(f"{N_NIGHTS} nights, each observed four times; bias is in units of what the rule allows")
    report("bias beyond the plain mean's, median night", np.median(column("excess")))
    report("worst night, with this comparison's own noise", column("excess").max())
    report("worst night, beyond three standard errors", column("sure_excess").max(), most=1)
    variance, least = column("sky_variance"), column("least_sky_variance")
    kept = (1 / variance - 1) / (1 / least - 1)
    faint = np.array([night.sky < 0.3 for night in nights])
    clear = faint & [night.scene != "crowded" for night in nights]
    report("lead kept on a faint sky, median", np.median(kept[faint]), least=0.95)
    report("the same, worst tenth of uncrowded fields", np.quantile(kept[clear], 0.1), least=0.8)
    report("sky variance over the plain mean's, worst night", variance.max(), most=1.02)
    samples = np.array([night.n_frames * 72 * 108 for night in nights])
    promised = (samples >= 1e6) & [night.sky >= 0.02 for night in nights]
    missed = column("silent_scale_error") > 0.05
    report("nights with a silent gain error over 5 %, per cent", 100 * missed.mean())
    report("the same with a million samples at 0.02 or more", 100 * missed[promised].mean(), most=1)
    false = np.array([bool(outcome.false_warnings) for outcome in outcomes])
    report("nights with a false warning, per cent", 100 * false.mean(), most=1)
    for seed in np.flatnonzero(false | (missed & promised) | (column("sure_excess") > 1)):
        print(seed, nights[seed], outcomes[seed], sep="\n  ")
