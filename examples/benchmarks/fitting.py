"""Fits of real records from scattered starts."""

import argparse
import json
import subprocess
import sys
import time
import warnings
from itertools import product
from pathlib import Path

import epidemics
import numpy as np
import pandas as pd
import scipy.stats as st
from joblib import Parallel, delayed
from scipy.special import logsumexp
from tables import header, row

import skda

sys.path.insert(0, str(Path(__file__).parents[1]))
import records
import river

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


def between(low, high):
    return st.uniform(low, np.subtract(high, low))


def with_priors(model, priors, **values):
    return model.set_params(params={**model.params, **values, **priors})


def timed(est, data):
    """The fitted estimator, the seconds that it took, and how its warnings begin."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", skda.FilterWarning)
        start = time.perf_counter()
        est.fit(data)
    starts = [str(warning.message).partition(". ")[0] for warning in said]
    return est, f"{time.perf_counter() - start:.0f}", "; ".join(starts)


def estimates(est):
    errors = getattr(est, "params_std_", None)
    return ", ".join(
        f"{name} {np.round(value, 3)}" + (f" ± {np.round(errors[name], 3)}" if errors else "")
        for name, value in est.params_.items()
    )


def show(trial, seeds, *columns):
    header("seed", *columns, "estimates", "s", "warnings")
    found = Parallel(2, return_as="generator")(delayed(trial)(seed) for seed in seeds)
    for seed, cells in zip(seeds, found, strict=True):
        row(seed, *cells)


def iterated(model, data, seed, n_particles, **settings):
    """The result is judged apart, by ten runs with 10,000 particles."""
    inner = skda.BootstrapParticleFilter(model, n_particles=n_particles, random_state=seed)
    est, *rest = timed(skda.MaximumLikelihood(inner, **settings), data)
    judge = est.best_estimator_.set_params(n_particles=10_000)
    found = [timed(judge.set_params(random_state=k), data)[0].log_likelihood_ for k in range(10)]
    return f"{logsumexp(found) - np.log(10):.2f}", estimates(est), *rest


def consett(options):
    cases = pd.read_csv(options.data, index_col="week")["cases"].loc[:42]
    priors = {"beta": between(2, 80), "rho": between(0.01, 1), "susceptible": between(0.01, 1)}
    model = with_priors(epidemics.consett(), priors)
    show(lambda seed: iterated(model, cases, seed, 1000), range(options.seeds), "log-likelihood")


def dacca(options):
    """The first state is the published one."""
    deaths, covariates = records.dacca()
    priors = {name: between(*ends) for name, ends in DACCA_BOX.items()}
    model = with_priors(epidemics.dacca(covariates), priors)
    settings = {"n_starts": DACCA_STARTS, "max_iter": OUR_PASSES, "standard_errors": False}
    show(
        lambda seed: iterated(model, deaths, seed, DACCA_PARTICLES, **settings),
        range(options.seeds),
        "log-likelihood",
    )


def dacca_by_pypomp(options):
    """Its walk has a step to tune, and its gradient search a rate."""
    python = HERE.parents[1] / ".venv" / "pypomp" / "bin" / "python"
    command = [python, HERE / "peers" / "run_pypomp.py", json.dumps(DACCA_BOX)]
    header("seed", "step", "rate", "log-likelihood", "s")
    for seed, (step, rates) in product(range(options.seeds), PYPOMP_TRIALS.items()):
        sizes = seed, DACCA_STARTS, DACCA_PARTICLES, PYPOMP_PASSES, PYPOMP_STEPS, step, *rates
        lines = subprocess.check_output([*command, *map(str, sizes)], text=True).splitlines()
        for rate, found, seconds in (map(float, line.split()) for line in lines[-1 - len(rates) :]):
            row(seed, step, rate, f"{found:.2f}", f"{seconds:.0f}")


def hymod_with_priors(**values):
    priors = {name: between(*ends) for name, ends in river.RANGES.items()}
    return with_priors(river.build_model(), priors, **values)


def hymod(options):
    """With no model noise and a constant error, the likeliest fit is the most efficient one."""
    data = records.river()[:"2014"]
    model = hymod_with_priors(**dict.fromkeys(river.NOISE, 0.0))
    model.set_params(sensors__discharge__noise_std=0.3)

    def trial(seed):
        exact = skda.BootstrapParticleFilter(model, n_particles=2, random_state=seed)
        est, *rest = timed(skda.MaximumLikelihood(exact), data)
        run = est.best_estimator_.model.simulate(data[["rain", "evaporation"]].to_xarray())
        observed = data["discharge"].dropna().to_xarray()
        return f"{river.efficiency(run['true_discharge'], observed):.3f}", estimates(est), *rest

    show(trial, range(options.seeds), "open-loop efficiency")


def hymod_online(options):
    data = records.river()[:"2014"]
    for make in (skda.UnitedFilter, skda.AugmentedEnKF):

        def trial(seed, make=make):
            est, *rest = timed(make(hymod_with_priors(), random_state=seed), data)
            return make.__name__, estimates(est), *rest

        show(trial, range(options.seeds), "filter")


if __name__ == "__main__":
    runs = consett, dacca, dacca_by_pypomp, hymod, hymod_online
    benchmarks = {run.__name__: run for run in runs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=benchmarks)
    parser.add_argument("--data", type=Path, help="for consett: a CSV file of week and cases")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    if options.name == "consett" and not options.data:
        parser.error("consett needs --data")
    benchmarks[options.name](options)
