"""
Paper: the neural score filter
==============================

The neural score filter on the three problems of its paper, beside other filters.

They are a double well, a target of which only the bearing is seen, and Lorenz-96 with 10 or 100
variables whose cubes are seen. The sizes and noises are ours. In the well and on Lorenz-96, the
truth jumps in a way that the model does not allow for.
"""

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from benchmarks import setups
from benchmarks.tables import header, over_seeds, row, summary

import skda

FILTERS = {
    "NeuralScoreFilter": skda.NeuralScoreFilter,
    "damped": partial(skda.NeuralScoreFilter, guidance="damped"),
    "as published": partial(skda.NeuralScoreFilter, method="published"),
    "EnsembleScoreFilter": partial(skda.EnsembleScoreFilter, n_members=100),
    "without shock_recovery": partial(
        skda.EnsembleScoreFilter, n_members=100, shock_recovery=False
    ),
    "EnsembleKalmanFilter": partial(skda.EnsembleKalmanFilter, n_members=1000),
    "AuxiliaryParticleFilter": partial(skda.AuxiliaryParticleFilter, n_particles=10_000),
}
PROBLEMS = {
    "well": setups.switching_well,
    "bearing": setups.bearing,
    "cubic10": partial(setups.cubic96, 10),
    "cubic100": partial(setups.cubic96, 100),
}


def track(setup, make, n_times, seed):
    """The first variable's estimate and the RMSE at each time; NaN once the filter gives up."""
    twin, found = setup(seed), np.full((2, n_times), np.nan)
    est = make(twin.model, random_state=seed)
    for k in range(n_times):
        try:
            state = est.partial_fit(twin.data.isel(time=k)).state_
        except (ValueError, FloatingPointError):
            break
        found[:, k] = state[0], skda.metrics.rmse(state, twin.data["truth"][k])
    return found


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(PROBLEMS)}")
    parser.add_argument("--times", type=int, default=40, help="up to 40")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    problems = {name: PROBLEMS[name] for name in options.names or PROBLEMS}
    size = 13, 0.8 + 2.6 * len(problems)
    figure, axes = plt.subplots(len(problems), 2, figsize=size, layout="constrained", squeeze=False)
    header("RMSE", *FILTERS)
    for (left, right), (name, setup) in zip(axes, problems.items(), strict=True):
        cells = []
        for label, make in FILTERS.items():
            runs = over_seeds(partial(track, setup, make, options.times), range(options.seeds))
            errors = runs[:, 1].mean(1)
            stopped = np.isnan(errors).sum()
            cells.append(f"stopped in {stopped} runs" if stopped else summary(errors))
            left.plot(runs[0, 0], label=label)
            right.semilogy(runs[0, 1])
        left.plot(setup(0).data["truth"][: options.times, 0], "k--", label="truth")
        left.set(title=f"{name}: first variable", xlabel="step")
        right.set(title="RMSE", xlabel="step")
        row(name, *cells)
    axes[0, 0].legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "neural_filter.png", dpi=100)
    plt.close(figure)


if __name__ == "__main__":
    main()
