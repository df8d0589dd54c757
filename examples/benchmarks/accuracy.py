"""State estimation on the standard twin experiments."""

from functools import partial

import numpy as np
import setups
from tables import example, figure, header, main, over_seeds, row, summary, tune

import skda

SCORE = partial(skda.EnsembleScoreFilter, n_members=20)
# The textbook filter: one linear step, and a taper only if it is given one.
PLAIN = {"localization_radius": None, "iterate": False, "max_reruns": 0}
ENKF = partial(skda.EnsembleKalmanFilter, n_members=20, **PLAIN)
LETKF_GRID = {
    "localization_radius": [10, 15, 25, 40, 80, 160, np.inf],
    "inflation": [1.0, 1.01, 1.02, 1.035, 1.06, 1.1, 1.2],
}
SHOCKED_GRID = {
    "localization_radius": [1, 2, 3, 4, 6, 8, 15],
    "inflation": [1.1, 1.2, 1.3, 1.6, 2.0, 3.0, 5.0],
}
FLAME_GRID = {"localization_radius": [15, 30, 60, 120], "inflation": [1.0, 1.02, 1.04, 1.08]}
FLOW_GRID = {"localization_radius": [1.5, 3, 6, 12], "inflation": [1.0, 1.05, 1.15]}
# The radius and the inflation that tuning has chosen for the LETKF.
TUNED = {
    "linear": (80, 1.02),
    "linear, half": (25, 1.02),
    "arctan": (80, 1.02),
    "arctan, half": (40, 1.035),
    "cubic": (25, 1.035),
    "arctan, shocks": (6, 1.6),
    "cubic, shocks": (1, 1.3),
    "Kuramoto-Sivashinsky": (30, 1.02),
    "Kolmogorov flow": (3, 1.05),
}


def trial(setup, make, seed, **settings):
    twin = setup(seed)
    error, spread = twin.run(make(twin.model, random_state=seed, **settings))
    return error, spread / error


def cells(results):
    return summary(results[:, 0]), f"{np.median(results[:, -1]):.2f}"


def problems():
    """Each one's name, set-up and members, and the grid and the seeds that tune its LETKF."""
    for name in setups.L40_ROWS:
        grid = SHOCKED_GRID if "shocks" in name else LETKF_GRID
        yield name, partial(setups.l40, name), 20, (grid, range(100, 103), range(110, 122))
    yield "Kuramoto-Sivashinsky", setups.flame, 20, (FLAME_GRID, range(100, 104))
    yield "Kolmogorov flow", setups.quarter_flow, 40, (FLOW_GRID, range(100, 102))


def letkf(retune=False):
    """The score filter with no setting of its own, and an LETKF that is tuned."""
    header("Problem", "Score filter", "Spread/RMSE", "Tuned LETKF", "Its radius, inflation")
    for name, setup, n_members, tuning in problems():
        ours, theirs = (partial(trial, setup, make, n_members=n_members) for make in (SCORE, ENKF))
        stored = dict(zip(LETKF_GRID, TUNED[name], strict=True))
        best = tune(theirs, *tuning) if retune else stored
        row(
            name.replace("half", "half seen"),
            *cells(over_seeds(ours)),
            summary(over_seeds(theirs, **best)[:, 0]),
            f"{best['localization_radius']}, {best['inflation']}",
        )
        if "shocks" in name:
            plain = over_seeds(ours, shock_recovery=False)
            row("the same, `shock_recovery=False`", *cells(plain), "", "")


def sakov():
    header("System", "Filter", "RMSE", "DAPPER")
    systems = {"Lorenz-96": setups.sakov96, "Lorenz-63": setups.sakov63}
    perturbed, local = partial(ENKF, method="perturbed"), partial(ENKF, localization_radius=14.6)
    particles = partial(skda.RegularizedParticleFilter, n_particles=800)
    for system, label, make, recorded in [
        (
            "Lorenz-96",
            "square root, 24 members",
            partial(ENKF, n_members=24, inflation=1.013),
            0.18,
        ),
        ("Lorenz-96", "perturbed, 40", partial(perturbed, n_members=40, inflation=1.06), 0.22),
        ("Lorenz-96", "LETKF, 7", partial(local, n_members=7, inflation=1.04), 0.22),
        ("Lorenz-63", "square root, 10", partial(ENKF, n_members=10, inflation=1.02), 0.60),
        ("Lorenz-63", "regularized particle filter, 800", particles, 0.28),
    ]:
        errors = over_seeds(partial(trial, systems[system], make))[:, 0]
        row(system, label, summary(errors), f"{recorded:.2f}")


def rings():
    """Twenty seeds of the sparse ones, for a stretch can stay lost long after the cold start."""
    header("Variables and sensor", "`prior_score`", "Seeds", "RMSE", "Spread/RMSE", "Published")
    for label, case, published in [
        ("1,000; arctan of every 2nd", "arctan", "0.68 [1]"),
        ("1,000; every 4th", "linear", "0.75 [1]"),
    ]:
        results = over_seeds(partial(trial, partial(setups.sparse96, case), SCORE), range(20))
        row(label, '`"auto"`', 20, *cells(results), published)
        print(f"{(results[:, 0] > 0.4).sum()} runs are over 0.4.")
    run = partial(trial, partial(setups.million, 10_000), SCORE, dtype="float32")
    for score, n, published in [("auto", 1, ""), ("diagonal", 5, ""), ("samples", 1, "0.204 [2]")]:
        results = over_seeds(run, range(n), prior_score=score)
        error, ratio = cells(results)
        error = error if n > 1 else figure(results[0, 0])
        row("10,000; arctan of all", f'`"{score}"`', n, error, ratio, published)


def sst_trial(seed):
    """The errors of three baselines and of the two filters, then the score filter's spread."""
    result, errors = example("sea_surface_temperature").run(seed=seed, radius="auto")
    spread = skda.metrics.spread(result["state_std"].where(result["samples"].isnull()))
    return *errors.values(), float(spread)


def sst_prior_trial(seed):
    gaps, sea = example("fill_gaps"), example("sea_surface_temperature")
    _, samples, anomalies, normal = sea.set_up(seed)
    truth = anomalies + normal
    past = truth[: sea.TRAINING_MONTHS]
    est = gaps.fit_smoother(past, samples + normal, sea.SENSOR_STD, 32, seed=seed)
    return *gaps.scores(est.analysis_, truth.where(samples.isnull())), est.prior_.n_train_steps_


def sst():
    header("Method", "RMSE", "Spread")
    *errors, score, spread = over_seeds(sst_trial).T
    others = "climatology", "persistence of the true field", "linear interpolation"
    for label, error in zip((*others, "`EnsembleKalmanFilter`"), errors, strict=True):
        row(label, summary(error), "")
    row("`EnsembleScoreFilter`", summary(score), figure(np.median(spread)))
    error, spread, inside, steps = over_seeds(sst_prior_trial).T
    row("`ScoreBasedDA`", summary(error), figure(np.median(spread)))
    print(f"Its 90% intervals cover {np.median(inside):.0%}. Steps of training kept: {steps}")


if __name__ == "__main__":
    main(letkf, sakov, rings, sst)
