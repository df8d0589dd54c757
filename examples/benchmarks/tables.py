"""Seeds, tuning and table output that the benchmarks share."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import ParameterGrid

import skda

REPORT_SEEDS = range(5)
TUNING_SEEDS = range(100, 103)
# Values at which a setting's own range ends. A radius of one reaches no neighbour.
NATURAL_ENDS = {
    "localization_radius": [1, np.inf],
    "inflation": [1],
    "parameter_relaxation": [0, 1],
}


def over_seeds(trial, seeds=REPORT_SEEDS, **settings):
    """``trial(seed, **settings)`` for each seed, in two processes. A blow-up scores infinity."""
    results = Parallel(2)(delayed(_quietly)(trial, seed, settings) for seed in seeds)
    return np.array(np.broadcast_arrays(*results))


def _quietly(trial, seed, settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skda.FilterWarning)
        try:
            return np.atleast_1d(trial(seed, **settings))
        except FloatingPointError:
            return np.array([np.inf])


def tune(trial, grid, seeds=TUNING_SEEDS, final_seeds=()):
    """The settings with the least median first result, on seeds that are never reported.

    The best few meet again on ``final_seeds``, since the very best may rest on luck.
    """

    def ranked(candidates, seeds):
        return sorted(candidates, key=lambda s: np.median(over_seeds(trial, seeds, **s)[:, 0]))

    finalists = ranked(ParameterGrid(grid), seeds)
    finalists = finalists[: np.clip(len(finalists) // 3, 2, 8)]
    best = (ranked(finalists, final_seeds) if final_seeds else finalists)[0]
    for name, value in best.items():
        if value in (grid[name][0], grid[name][-1]) and value not in NATURAL_ENDS.get(name, ()):
            print(f"{name}={value} lies on the edge of its grid, so a better one may lie beyond.")
    return best


def summary(values):
    """The median and the range."""
    return f"{np.median(values):.3g} ({np.min(values):.3g}-{np.max(values):.3g})"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def main(*benchmarks):
    """Run the benchmarks that the command line names, or all."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"any of {list(by_name)}")
    for name in parser.parse_args().names or by_name:
        by_name[name]()
