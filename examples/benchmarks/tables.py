"""Seeds, tuning and table output that the benchmarks share."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import ParameterGrid

import skda

REPORT_SEEDS = range(5)
TUNING_SEEDS = range(100, 103)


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


def tune(trial, grid, seeds=TUNING_SEEDS):
    """The settings with the least mean first result, on seeds that are never reported."""
    return min(ParameterGrid(grid), key=lambda s: over_seeds(trial, seeds, **s)[:, 0].mean())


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
