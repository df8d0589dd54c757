"""
Paper: the United Filter
========================

The three experiments of Bao, Zhang and Zhang (2023), with three filters on each.

The published form's jitter and the augmented filter's settings are tuned for each case, on other
seeds. That form is the paper's parameter step, with the covariance score for its state. With
``--whole``, the paper's state update runs too, at the paper's sizes, which takes two core-hours.
"""

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from benchmarks import setups
from benchmarks.tables import REPORT_SEEDS, header, over_seeds, row, summary, tune

import skda

PARAMETER_STEP = "published parameter step"
MOST_STEPS = 2500
METHODS = {
    "UnitedFilter": (skda.UnitedFilter, {}),
    PARAMETER_STEP: (
        partial(
            skda.UnitedFilter,
            method="published",
            prior_score="covariance",
            n_particles=400,
            n_iterations=2,
        ),
        {"jitter": [0.0003, 0.001, 0.003, 0.01, 0.05, 0.2, 0.5, 1.5]},
    ),
    "AugmentedEnKF, untuned": (partial(skda.AugmentedEnKF, n_members=500), {}),
    "AugmentedEnKF": (
        partial(skda.AugmentedEnKF, n_members=500),
        {"inflation": [1.0, 1.05, 1.2, 1.5, 2.0], "parameter_relaxation": [0, 0.3, 1]},
    ),
}
# The cases, how many seeds are reported, and on how many each setting is first tried.
EXPERIMENTS = {
    "sir": ({f"noise {std}": partial(setups.sir, std) for std in (0.01, 0.05, 0.1)}, 20, 8),
    "fokker_planck": (
        {f"cut-off {c}": partial(setups.fokker_planck, c) for c in (0.1, 0.3, 0.5)},
        2,
        2,
    ),
    "lorenz96": ({"200 variables": setups.united96}, 20, 2),
}


def whole_forms(name, model, jitter):
    """The paper gives no mini-batch, iterations or jitter, and no sizes for the epidemic.

    Its 100 steps are unstable for a precise sensor, so enough are tried too, where affordable.
    """
    whole = partial(
        skda.UnitedFilter,
        method="published",
        n_members=200,
        n_particles=1000 if name == "lorenz96" else 400,
        n_iterations=2,
        jitter=jitter,
        dtype="float32",
    )
    stable = round(min(sensor.noise_std for sensor in model.sensors.values()) ** -2)
    counts = [100, stable] if 100 < stable <= MOST_STEPS else [100]
    return {
        **{f"whole, {n} steps": partial(whole, n_steps=n) for n in counts},
        "whole, softened schedule": partial(whole, schedule="softened", n_steps=500),
        "the paper's AugmentedEnKF": partial(
            skda.AugmentedEnKF,
            n_members=1000,
            localization_radius=None,
            inflation=1.0,
            iterate=False,
            max_reruns=0,
        ),
    }


def traces(setup, make, n_times, seed, **settings):
    """Over time: the state's RMSE, and each parameter over its true value."""
    twin = setup(seed)
    data = twin.data.isel(time=slice(n_times))
    result = make(twin.model, random_state=seed, **settings).fit(data).analysis_
    error = skda.metrics.rmse(result["state"], data["truth"], data["truth"].dims[1:])
    truth = [data[f"true_{name}"].item() for name in result["parameter"].values]
    ratios = result["params"] / truth
    # Only the square of delta enters its equation, so either sign is right.
    return np.vstack([error, ratios.where(ratios["parameter"] != "delta", abs(ratios)).T])


def final_error(run, seed, **settings):
    return abs(run(seed, **settings)[1:, -1] - 1).mean()


def all_runs(name, setup, options):
    """Each method's label, and its traces over the seeds."""
    (_, repeats, n_tuning), n_times = EXPERIMENTS[name], options.times
    pool, tuned = range(100, 100 + 4 * n_tuning), {}
    seeds = [pool[:2]] if n_times else [pool[:n_tuning], pool[n_tuning:]]
    for label, (make, grid) in METHODS.items():
        run = partial(traces, setup, make, n_times)
        grid = {key: [v[0], v[-1]] for key, v in grid.items()} if n_times else grid
        tuned[label] = tune(partial(final_error, run), grid, *seeds) if grid else {}
        runs = over_seeds(run, range(2 if n_times else repeats), **tuned[label])
        yield f"{label} {tuned[label] or ''}", runs
    if options.whole:
        for label, make in whole_forms(name, setup(0).model, **tuned[PARAMETER_STEP]).items():
            seeds = REPORT_SEEDS if name == "lorenz96" and not n_times else range(2)
            yield label, over_seeds(partial(traces, setup, make, n_times), seeds)


def experiment(name, options):
    cases = EXPERIMENTS[name][0]
    names = [
        n
        for n, value in next(iter(cases.values()))(0).model.params.items()
        if hasattr(value, "rvs")
    ]
    figure, axes = plt.subplots(
        len(cases),
        1 + len(names),
        figsize=(13, 1 + 2.6 * len(cases)),
        squeeze=False,
        layout="constrained",
    )
    header(name, "estimator", "state RMSE, second half", "mean parameter error, %")
    for panels, (case, setup) in zip(axes, cases.items(), strict=True):
        for colour, (label, runs) in enumerate(all_runs(name, setup, options)):
            if runs.ndim == 2:
                row(case, label, "blew up", "")
                continue
            late, errors = (
                runs[:, 0, runs.shape[2] // 2 :].mean(1),
                abs(runs[:, 1:, -1] - 1).mean(1),
            )
            row(case, label, summary(late), summary(100 * errors))
            for ax, lines in zip(panels, runs.swapaxes(0, 1), strict=True):
                ax.plot(lines.T, color=f"C{colour}", linewidth=0.8, alpha=0.7)[0].set_label(label)
        panels[0].set(title=f"State RMSE, {case}", yscale="log", xlabel="step")
        for ax, parameter in zip(panels[1:], names, strict=True):
            ax.axhline(1, color="k", linestyle="--", linewidth=0.8)
            ax.set(title=f"{parameter} over its true value", xlabel="step", ylim=(-0.5, 3))
    axes[0, -1].legend(fontsize="x-small")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / f"united_{name}.png", dpi=100)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(EXPERIMENTS)}")
    parser.add_argument("--times", type=int, help="a quick try: two repeats, and little tuning")
    parser.add_argument("--whole", action="store_true", help="add the whole published filter")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    for name in options.names or EXPERIMENTS:
        experiment(name, options)


if __name__ == "__main__":
    main()
