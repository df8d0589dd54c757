"""Joint estimation of state and parameters."""

import time
from functools import partial

import numpy as np
import setups
from tables import header, main, over_seeds, row, summary, tune

import skda


def trial(setup, make, seed, **settings):
    """The mean relative error of the parameters, the state's RMSE, seconds, and each error."""
    twin = setup(seed)
    est, start = make(twin.model, random_state=seed, **settings), time.perf_counter()
    error = twin.run(est)[0]
    errors = 100 * np.array(twin.parameter_errors(est))
    return errors.mean(), error, time.perf_counter() - start, *errors


def report(*labels, results):
    if results.shape[1] == 1:
        return row(*labels, "blew up in every run", "", "", "")
    medians = ", ".join(f"{value:.2g}" for value in np.median(results[:, 3:], 0))
    row(
        *labels,
        summary(results[:, 1]),
        medians,
        summary(results[:, 0]),
        f"{np.median(results[:, 2]):.1f}",
    )


COLUMNS = ("state RMSE", "median errors, %", "mean error, %", "s")


def united96():
    header("estimator", *COLUMNS)
    united = partial(trial, setups.united96, skda.UnitedFilter)
    report("UnitedFilter, 200 members", results=over_seeds(united, range(20), n_members=200))


def fokker_planck():
    header("cut-off", *COLUMNS)
    for cutoff in (0.1, 0.3, 0.5):
        report(
            cutoff,
            results=over_seeds(
                partial(trial, partial(setups.fokker_planck, cutoff), skda.UnitedFilter)
            ),
        )


def coverage():
    header("estimator", "beta", "gamma")
    reference = partial(skda.RegularizedParticleFilter, n_particles=5000)
    for make in (skda.UnitedFilter, skda.AugmentedEnKF, reference):
        hits = over_seeds(partial(setups.covered, make=make), range(100))
        row(getattr(make, "func", make).__name__, *(f"{share:.0%}" for share in hits.mean(0)))


def chaotic():
    """The augmented filter gets 1,000 members, which take less time, and its best settings."""
    grid = {"inflation": [1.0, 1.05, 1.2, 1.6, 2.5, 4.0], "parameter_relaxation": [0, 0.5, 0.9, 1]}
    header("sensor", "estimator", *COLUMNS)
    for name in ("arctan, shocks", "cubic, shocks"):
        setup = partial(setups.chaotic_joint, name)
        united = partial(trial, setup, skda.UnitedFilter)
        report(name, "UnitedFilter", results=over_seeds(united))
        report(name, "shock_recovery=False", results=over_seeds(united, shock_recovery=False))
        augmented = partial(trial, setup, skda.AugmentedEnKF, n_members=1000)
        best = tune(augmented, grid, range(100, 102))
        report(name, f"AugmentedEnKF, 1000 members, {best}", results=over_seeds(augmented, **best))


def size():
    header("variables", *COLUMNS)
    for n in (1000, 10_000):
        run = partial(trial, partial(setups.united96, size=n), skda.UnitedFilter)
        report(n, results=over_seeds(run, range(2)))


def rb63():
    def run(seed):
        twin = setups.rb63(seed)
        est = skda.RaoBlackwellizedParticleFilter(twin.model, n_particles=20_000, random_state=seed)
        means, stds = est.fit(twin.data).params_, est.params_std_
        return [
            *stds.values(),
            *(abs(means[n] - twin.data[f"true_{n}"].item()) / stds[n] for n in stds),
        ]

    results = over_seeds(run, range(10))
    header("parameter", "posterior sd", "runs within 3 sd")
    for k, name in enumerate(("sigma", "rho", "beta")):
        row(name, summary(results[:, k]), f"{(results[:, 3 + k] < 3).sum()} of 10")


if __name__ == "__main__":
    main(united96, fokker_planck, coverage, chaotic, size, rb63)
