"""State estimation on the standard twin experiments."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import setups
from tables import header, main, over_seeds, row, summary, tune

import skda

SCORE = partial(skda.EnsembleScoreFilter, n_members=20)
ENKF = partial(skda.EnsembleKalmanFilter, n_members=20)
LETKF_GRID = {
    "localization_radius": [10, 15, 25, 40, 80, 160, np.inf],
    "inflation": [1.0, 1.01, 1.02, 1.035, 1.06, 1.1, 1.2],
}
SHOCKED_GRID = {
    "localization_radius": [1, 2, 3, 4, 6, 8, 15],
    "inflation": [1.1, 1.2, 1.3, 1.6, 2.0, 3.0, 5.0],
}


def trial(setup, make, seed, **settings):
    twin = setup(seed)
    error, spread = twin.run(make(twin.model, random_state=seed, **settings))
    return error, spread / error


def cells(results):
    return summary(results[:, 0]), f"{np.median(results[:, -1]):.2f}"


def l40(rows=setups.L40_ROWS):
    header(
        "sensor",
        "default",
        "spread/RMSE",
        "tuned LETKF",
        "its radius, inflation",
        "ratio of medians",
    )
    for name in rows:
        setup = partial(setups.l40, name)
        letkf = partial(trial, setup, ENKF)
        best = tune(
            letkf, SHOCKED_GRID if "shocks" in name else LETKF_GRID, final_seeds=range(110, 122)
        )
        ours, theirs = over_seeds(partial(trial, setup, SCORE)), over_seeds(letkf, **best)[:, 0]
        row(
            name,
            *cells(ours),
            summary(theirs),
            f"{best['localization_radius']}, {best['inflation']}",
            f"{np.median(ours[:, 0]) / np.median(theirs):.3f}",
        )


def beside_letkf(setup, grid, tuning_seeds, n_members, seeds=range(5), **settings):
    """The score filter with no setting of its own, and an LETKF that is tuned."""
    letkf = partial(trial, setup, ENKF, n_members=n_members, **settings)
    best = tune(letkf, grid, tuning_seeds)
    ours = over_seeds(partial(trial, setup, SCORE), seeds, n_members=n_members, **settings)
    header("default", "spread/RMSE", "tuned LETKF", "spread/RMSE", "its settings")
    row(*cells(ours), *cells(over_seeds(letkf, seeds, **best)), best)


def flame():
    grid = {"localization_radius": [15, 30, 60, 120], "inflation": [1.0, 1.02, 1.04, 1.08]}
    beside_letkf(setups.flame, grid, range(100, 104), 20)


def flow():
    grid = {"localization_radius": [1.5, 3, 6, 12], "inflation": [1.0, 1.05, 1.15]}
    beside_letkf(setups.quarter_flow, grid, range(100, 102), 40)


def shocks():
    header("sensor", "shock_recovery=False", "spread/RMSE")
    for name in (name for name in setups.L40_ROWS if "shocks" in name):
        run = partial(trial, partial(setups.l40, name), SCORE)
        row(name, *cells(over_seeds(run, shock_recovery=False)))


def sakov():
    header("set-up", "settings", "RMSE", "spread/RMSE", "DAPPER's record")
    for setup, settings, recorded in [
        (setups.sakov96, {"n_members": 24, "inflation": 1.013}, 0.18),
        (setups.sakov96, {"n_members": 40, "inflation": 1.06, "method": "perturbed"}, 0.22),
        (setups.sakov96, {"n_members": 7, "inflation": 1.04, "localization_radius": 14.6}, 0.22),
        (setups.sakov63, {"n_members": 10, "inflation": 1.02}, 0.60),
    ]:
        results = over_seeds(partial(trial, setup, ENKF), **settings)
        row(setup.__name__, settings, *cells(results), recorded)
    results = over_seeds(
        partial(trial, setups.sakov63, skda.RegularizedParticleFilter), n_particles=800
    )
    row("sakov63", "RegularizedParticleFilter, 800 particles", *cells(results), 0.28)


def million():
    header("prior_score", "size", "seeds", "RMSE", "spread/RMSE")
    for prior_score, size, n_seeds in [
        ("diagonal", 10_000, 5),
        ("auto", 10_000, 1),
        ("samples", 10_000, 1),
    ]:
        run = partial(trial, partial(setups.million, size), SCORE)
        results = over_seeds(run, range(n_seeds), prior_score=prior_score, dtype="float32")
        row(prior_score, size, n_seeds, *cells(results))


def sparse96():
    """Twenty seeds, for a stretch of the ring can stay lost for long after the cold start."""
    header("case", "default", "spread/RMSE", "runs over 0.4")
    for case in ("arctan", "linear"):
        results = over_seeds(partial(trial, partial(setups.sparse96, case), SCORE), range(20))
        row(case, *cells(results), (results[:, 0] > 0.4).sum())


def sst_trial(seed, radius):
    """Each method's error on the unseen cells, then the score filter's spread and radius."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from sea_surface_temperature import run

    result, errors = run(seed=seed, radius=radius)
    spread = skda.metrics.spread(result["state_std"].where(result["samples"].isnull()))
    return *errors.values(), float(spread), float(result["localization_radius"].median())


def sst():
    methods = "climatology", "persistence", "interpolation", "EnKF", "score filter"
    header("radius", *methods, "its spread", "its radius, km")
    for radius in (500, 1000, 2000, 3000, "auto"):
        row(radius, *map(summary, over_seeds(sst_trial, radius=radius).T))


def sst_prior_trial(seed):
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from fill_gaps import fit_smoother, scores
    from sea_surface_temperature import SENSOR_STD, TRAINING_MONTHS, set_up

    _, samples, anomalies, normal = set_up(seed)
    truth = anomalies + normal
    est = fit_smoother(truth[:TRAINING_MONTHS], samples + normal, SENSOR_STD, 32, seed=seed)
    return *scores(est.analysis_, truth.where(samples.isnull())), est.prior_.n_train_steps_


def sst_prior():
    header("RMSE", "spread", "90% intervals cover", "steps of training kept")
    row(*map(summary, over_seeds(sst_prior_trial).T))


if __name__ == "__main__":
    main(l40, flame, flow, shocks, sakov, sparse96, million, sst, sst_prior)
