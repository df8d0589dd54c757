"""
Paper: the length of SDA's window
=================================

How the window's length affects self-organizing SDA, beside a particle smoother.

The paper's three metrics are given for each window: the expected log-likelihood of the data, the
Wasserstein distance to the particle smoother's draws in standardized units, and the RMSE of the
parameter. Trained priors are kept in the output folder, and used again.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats as st
from benchmarks import setups
from benchmarks.tables import header, over_seeds, row

import skda

TRAIN_STEPS = {"lorenz63": 750, "fitzhugh_nagumo": 250}  # for each state of the window
N_DRAWS = 64
METRICS = ("expected log-likelihood", "Wasserstein distance", "parameter RMSE")


def trained_prior(name, window, effort, output):
    n_steps = max(round(effort * window * TRAIN_STEPS[name]), 1)
    path = output / f"prior_{name}_{window}_{n_steps}.skda"
    if not path.exists():
        runs = {"n_trajectories": round(effort * 16_384), "length": 128, "burn_in": setups.BURN_IN}
        prior = skda.TrajectoryPrior(window, n_train_steps=n_steps, random_state=0, **runs)
        start = time.process_time()
        prior.fit(setups.sparse_smoothing(name)[0]).save(path)
        print(f"Trained {path.name} in {time.process_time() - start:.0f} s", flush=True)
    return skda.load(path)


def case(name, estimators, options, seed):
    """For the particle smoother and each estimator: the metrics, the error and its 90% coverage."""
    model, _, unknown = setups.sparse_smoothing(name, options.standardized)
    data = setups.sparse_case(name, seed, standardized=options.standardized)
    record, truth = data.isel(time=slice(setups.BURN_IN, None)), data[f"true_{unknown}"].item()
    particles = skda.BootstrapParticleFilter(
        model, n_particles=options.particles, random_state=seed
    ).fit(data)
    draws = particles.sample_trajectories(data, 2 * N_DRAWS)["state"].sel(time=record["time"])
    reference, scale = draws[N_DRAWS:], model.initial.std / 1.3

    def measure(est, paths):
        fit = st.norm(paths[..., 0], model.sensors["y"].noise_std).logpdf(record["y"])
        error = est.params_[unknown] - truth
        distance = skda.metrics.wasserstein(paths / scale, reference / scale)
        return (
            np.nansum(fit, 1).mean(),
            distance,
            error,
            abs(error) < 1.645 * est.params_std_[unknown],
        )

    def smooth(est):
        try:
            est.set_params(random_state=seed).fit(record)
        except FloatingPointError:
            return [np.nan] * 4
        return measure(est, est.trajectories_["state"])

    return [measure(particles, draws[:N_DRAWS]), *map(smooth, estimators)]


def study(name, axes, options):
    model, windows = setups.sparse_smoothing(name, options.standardized)[0], options.windows
    make = partial(skda.SelfOrganizingSDA, model, n_members=N_DRAWS, n_steps=options.steps)
    priors = [trained_prior(name, window, options.effort, options.output) for window in windows]
    estimators = {f"window {prior.window}": make(prior=prior) for prior in priors}
    if options.published:
        estimators[f"{windows[-1]}, as published"] = make(prior=priors[-1], method="published")
    run = partial(case, name, list(estimators.values()), options)
    results = np.ma.masked_invalid(over_seeds(run, range(options.cases)))
    table = results.mean(0)
    table[:, 2] = np.sqrt((results[..., 2] ** 2).mean(0))
    header(name, *METRICS, "90% intervals cover", "cases that blew up")
    labels, blown = ["particle smoother", *estimators], options.cases - results[..., 2].count(0)
    for label, line, n_blown in zip(labels, table.filled(np.nan), blown, strict=True):
        row(label, *(f"{value:.3g}" for value in line[:3]), f"{line[3]:.0%}", n_blown)
    for ax, metric, column in zip(axes, METRICS, table.T, strict=False):
        ax.plot(windows, column[1 : 1 + len(windows)], "o-", label="SelfOrganizingSDA")
        ax.axhline(column[0], color="C3", linestyle="--", label="particle smoother")
        ax.set(title=f"{name}: {metric}", xlabel="window", xticks=windows)
    axes[0].legend()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, nargs="+", default=[3, 9, 17, 33, 65])
    parser.add_argument("--cases", type=int, default=32)
    parser.add_argument(
        "--standardized", action="store_true", help="a sensor error of 5%% of the state's spread"
    )
    parser.add_argument("--effort", type=float, default=1.0, help="scales the training")
    parser.add_argument("--steps", type=int, help="noise levels")
    parser.add_argument("--particles", type=int, default=65_536)
    parser.add_argument("--published", action="store_true", help="add the published sampler")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    figure, axes = plt.subplots(2, 3, figsize=(13, 6.5), layout="constrained")
    for name, panels in zip(TRAIN_STEPS, axes, strict=True):
        study(name, panels, options)
    figure.savefig(options.output / "window_study.png", dpi=100)
    plt.close(figure)


if __name__ == "__main__":
    main()
