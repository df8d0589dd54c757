"""Fits of real records from scattered starts."""

import json
import subprocess
import time
import warnings
from pathlib import Path

import epidemics
import numpy as np
import scipy.stats as st
from joblib import Parallel, delayed
from scipy.special import logsumexp
from tables import example, header, main, row

import skda

HERE = Path(__file__).parent
# The starts come from the box of Ionides et al. (2015).
DACCA_BOX = {
    "gamma": (10, 40),
    "epsilon": (0.2, 30),
    "fatality": (0.03, 0.6),
    "slope": (-0.01, 0),
    "log_beta": ([-4, 0, -4, 0, 0, 0], [4, 8, 4, 8, 8, 8]),
    "log_omega": ([-10] * 6, [0] * 6),
    "sigma": (1, 5),
    "tau": (0.1, 0.5),
}
DACCA_STARTS, DACCA_PARTICLES, OUR_PASSES = 4, 1000, 20
PYPOMP_PASSES, PYPOMP_STEPS = 60, 600
# Each step of the walk, with its gradient rates. Those are costly, so only the best walk has any.
PYPOMP_TRIALS = {0.02: (), 0.05: (0.03, 0.1, 0.3), 0.1: ()}
PYPOMP_TUNED = {0.05: (0.1,)}


def with_priors(model, box):
    priors = {name: st.uniform(low, np.subtract(high, low)) for name, (low, high) in box.items()}
    return model.set_params(params={**model.params, **priors})


def timed(est, data):
    """The fitted estimator, the seconds that it took, and whether it warned."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", skda.FilterWarning)
        start = time.perf_counter()
        est.fit(data)
    for warning in said:
        print(f"{type(est).__name__}: {str(warning.message).partition('. ')[0]}")
    return est, time.perf_counter() - start, bool(said)


def each_seed(trial, n_seeds):
    """One array for each of the trial's results. Its warnings are not silenced."""
    return np.transpose(Parallel(2)(delayed(trial)(seed) for seed in range(n_seeds)))


def iterated(model, data, seed, n_particles, **settings):
    """The log-likelihood, judged apart by ten runs with 10,000 particles, and the seconds."""
    inner = skda.BootstrapParticleFilter(model, n_particles=n_particles, random_state=seed)
    est, seconds, _ = timed(skda.MaximumLikelihood(inner, **settings), data)
    judge = est.best_estimator_.set_params(n_particles=10_000)
    found = [timed(judge.set_params(random_state=k), data)[0].log_likelihood_ for k in range(10)]
    return logsumexp(found) - np.log(10), seconds


def by_pypomp(trials):
    """The gradient's rate, which is 0 for the walk alone, the log-likelihood and the seconds."""
    python = HERE.parents[1] / ".venv" / "pypomp" / "bin" / "python"
    command = [python, HERE / "peers" / "run_pypomp.py", json.dumps(DACCA_BOX)]
    for step, rates in trials.items():
        sizes = 0, DACCA_STARTS, DACCA_PARTICLES, PYPOMP_PASSES, PYPOMP_STEPS, step, *rates
        lines = subprocess.check_output([*command, *map(str, sizes)], text=True).splitlines()
        for rate, found, seconds in (map(float, line.split()) for line in lines[-1 - len(rates) :]):
            print(f"pypomp, step {step} and rate {rate}: {found:.1f}")
            yield rate, found, seconds


def dacca(retune=False):
    """The first state is the published one. pypomp has its walk's step to tune, and a rate."""
    deaths, covariates = example("records").dacca()
    model = with_priors(epidemics.dacca(covariates), DACCA_BOX)
    settings = {"n_starts": DACCA_STARTS, "max_iter": OUR_PASSES, "standard_errors": False}
    ours = each_seed(lambda seed: iterated(model, deaths, seed, DACCA_PARTICLES, **settings), 1)
    theirs = list(by_pypomp(PYPOMP_TRIALS if retune else PYPOMP_TUNED))
    header("Search", "Log-likelihood", "Minutes")
    for label, (found, seconds) in {
        f"`MaximumLikelihood`: {OUR_PASSES} passes, then Newton steps": ours[:, 0],
        f"pypomp: {PYPOMP_PASSES} passes": max(own for rate, *own in theirs if not rate),
        f"the same, then {PYPOMP_STEPS} gradient steps": max(own for rate, *own in theirs if rate),
    }.items():
        row(label, f"{found:.1f}", f"{seconds / 60:.0f}")


def online():
    river, data = example("river"), example("records").river()[:"2014"]
    model = with_priors(river.build_model(), river.RANGES)
    header("Filter", "Lowest capacity", "Highest", "Seeds that warn")
    for make in (skda.UnitedFilter, skda.AugmentedEnKF):

        def trial(seed, make=make):
            est, _, warned = timed(make(model, random_state=seed), data)
            return est.params_["capacity"], est.params_std_["capacity"], warned

        mean, std, warned = each_seed(trial, 5)
        ends = (f"{mean[k]:.0f} ± {std[k]:.0f}" for k in (mean.argmin(), mean.argmax()))
        row(f"`{make.__name__}`", *ends, f"{warned.sum():.0f} of 5")


if __name__ == "__main__":
    main(dacca, online)
