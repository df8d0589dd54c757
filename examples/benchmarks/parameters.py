"""Joint estimation of state and parameters."""

from functools import partial

import numpy as np
import setups
from tables import figure, header, main, over_seeds, row, summary, tune

import skda


def trial(setup, make, seed, **settings):
    """The mean relative error of the parameters in percent, and the state's RMSE."""
    twin = setup(seed)
    est = make(twin.model, random_state=seed, **settings)
    error = twin.run(est)[0]
    return 100 * np.mean(twin.parameter_errors(est)), error


def chaotic():
    """The augmented filter gets 1,000 members, which take less time, and its best settings."""
    grid = {"inflation": [1.0, 1.05, 1.2, 1.6, 2.5, 4.0], "parameter_relaxation": [0, 0.5, 0.9, 1]}
    header("Sensor", "Estimator", "State RMSE", "Mean parameter error")
    for sensor in ("arctan", "cubic"):
        setup = partial(setups.chaotic_joint, f"{sensor}, shocks")
        united = partial(trial, setup, skda.UnitedFilter)
        augmented = partial(trial, setup, skda.AugmentedEnKF, n_members=1000)
        for label, results in {
            "`UnitedFilter`": over_seeds(united),
            "`AugmentedEnKF`": over_seeds(augmented, **tune(augmented, grid, range(100, 102))),
        }.items():
            # If every run blows up, there is only one column.
            parameters, state = np.broadcast_to(results, (len(results), 2)).T
            row(sensor, label, summary(state), f"{figure(np.median(parameters), 2)}%")


if __name__ == "__main__":
    main(chaotic)
