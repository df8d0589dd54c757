"""Reruns of the model where the forecast is far from linear, and smoothing."""

import json
import warnings

import numpy as np
import setups
from joblib import Parallel, delayed
from speed import peer
from tables import example, header, main, over_seeds, row, summary

import skda

SEEDS, DIVERGED = range(10), 1.0
# The set-up, the members, and the settings of DAPPER's record.
PROBLEMS = {
    "Lorenz-63 every 0.25; 10 members": (setups.sakov63, 10, {"infl": 1.02, "rot": True}),
    "Lorenz-96 every 0.6; 25 members": (setups.slow96, 25, {"infl": 1.2, "rot": True}),
    "half of Lorenz-96 every 0.4; 40 members": (setups.hard96, 40, {"infl": 1.1, "Lag": 2}),
    "double pendulum every 1; 10 members": (setups.pendulum, 10, {"infl": 1.01, "rot": True}),
}


def scores(twin, result):
    """The RMSE, the spread over it, and the runs of the ensemble across a gap in each cycle."""
    result = result.isel(time=slice(twin.burn_in, None))
    error = skda.metrics.rmse(result["state"], twin.data["truth"])
    spread = skda.metrics.spread(result["state_std"])
    return float(error), float(spread / error), float(np.mean(result.get("n_runs", 1)))


def side_by_side(setup, **settings):
    twins = [setup(seed) for seed in SEEDS]
    both = setups.side_by_side(twins)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skda.FilterWarning)
        est = skda.EnsembleScoreFilter(both.model, random_state=0, **settings).fit(both.data)
    return np.array([scores(twin, est.analysis_.isel(seed=k)) for k, twin in enumerate(twins)])


def alone(seed, setup, **settings):
    twin = setup(seed)
    est = skda.EnsembleScoreFilter(twin.model, random_state=seed, **settings)
    return scores(twin, est.fit(twin.data).analysis_)


def dapper(seed, setup, **settings):
    twin = setup(seed)
    model, y = twin.model, twin.data["y"].values
    seen = np.flatnonzero(~np.isnan(y[0]))
    error, runs = peer(
        "dapper",
        json.dumps(settings),
        script="dapper_smoother",
        y=y[:, seen],
        seen=seen * (2 if setup is setups.pendulum else 1),
        truth=twin.data["truth"].values,
        start=model.initial.mean,
        start_std=model.initial.std,
        noise_std=model.sensors["y"].noise_std,
        dt=model.dynamics.dt,
        gap=twin.data["time"][0],
        burn_in=twin.burn_in,
        seed=seed,
    )
    return error, np.nan, runs


def report(problem, label, results):
    ratio, runs = np.median(results[:, 1]), results[:, 2].mean()
    lost = f"{(~(results[:, 0] < DIVERGED)).sum()} of {len(results)}"
    spread = f"{ratio:.2f}" if np.isfinite(ratio) else ""
    row(problem, label, summary(results[:, 0]), spread, lost, "1" if runs == 1 else f"{runs:.1f}")


def reruns():
    header("Problem", "Filter", "RMSE", "Spread/RMSE", "Seeds over 1.0", "Runs in a cycle")
    for problem, (setup, n_members, settings) in PROBLEMS.items():
        plain, rerun = Parallel(2)(
            delayed(side_by_side)(setup, n_members=n_members, max_reruns=n) for n in (0, "auto")
        )
        report(problem, "default", rerun)
        report("", "`max_reruns=0`", plain)
        if setup in (setups.slow96, setups.hard96):
            longer = {"n_members": n_members, "max_reruns": 10, "window": 2}
            found = over_seeds(alone, range(4), setup=setup, **longer)
            report("", "`max_reruns=10, window=2`", found)
        theirs = over_seeds(dapper, SEEDS, setup=setup, N=n_members, **settings)
        report("", "DAPPER, window 2" if "Lag" in settings else "DAPPER", theirs)


def smoothed(seed):
    twin = setups.sakov96(seed)
    est = skda.EnsembleScoreFilter(twin.model, n_members=40, random_state=seed).fit(twin.data)
    results = est.analysis_, est.smooth(twin.data, lag=5), est.smooth(twin.data)
    return np.ravel([scores(twin, result)[:2] for result in results])


def smoothed_sea(seed):
    model, samples, anomalies, _ = example("sea_surface_temperature").set_up(seed)
    est = skda.EnsembleScoreFilter(model, n_members=64, random_state=seed).fit(samples)
    unseen, found = anomalies.sel(time=samples["time"]).where(samples.isnull()), []
    for result in (est.analysis_, est.smooth(samples)):
        error = float(skda.metrics.rmse(result["state"], unseen))
        spread = skda.metrics.spread(result["state_std"].where(unseen.notnull()))
        found += [error, float(spread) / error]
    return found


def smoothing():
    header("Problem", "`lag`", "RMSE", "Spread/RMSE", "Over the filter's")
    for problem, trial, lags in [
        ("Lorenz-96 of Sakov and Oke; 40 members", smoothed, {0: 0, 5: 2, None: 4}),
        ("unseen cells of the sea temperatures", smoothed_sea, {None: 2}),
    ]:
        results = over_seeds(trial)
        for k, (lag, column) in enumerate(lags.items()):
            error, ratio = results[:, column : column + 2].T
            gain = summary(error / results[:, 0]) if column else ""
            row("" if k else problem, lag, summary(error), f"{np.median(ratio):.2f}", gain)


if __name__ == "__main__":
    main(reruns, smoothing)
