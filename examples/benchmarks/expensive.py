"""How many runs of a black box it takes to calibrate it, beside iterative-ensemble-smoother.

A run is one member through the whole record. The exact posterior is ParameterPosterior's.
"""

import json
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats as st
from peers.black_boxes import BOXES, N_ROWS
from tables import header, main, over_seeds, row

import skda

HERE, N_SEEDS = Path(__file__).parent, 10
BUDGETS, PEER_STEPS = (32, 128, 512), (1, 2, 4, 8, 16, 32, 64)


def without_noise(search, model, random_state, **settings):
    exact = skda.BootstrapParticleFilter(model, n_particles=2)
    return search(exact, random_state=random_state, **settings)


AUGMENTED = partial(skda.AugmentedEnKF, inflation=1.0)
TOOLS = {
    "`ParameterPosterior`": partial(without_noise, skda.ParameterPosterior),
    "`MaximumLikelihood`, one start": partial(without_noise, skda.MaximumLikelihood, n_starts=1),
    "`UnitedFilter`": skda.UnitedFilter,
    "`AugmentedEnKF`, 10 members": partial(AUGMENTED, n_members=10),
    "the same, 40 members": partial(AUGMENTED, n_members=40),
}


def trial(seed, box, make):
    """The means, the standard deviations, and the number of runs."""
    sizes = []

    def step(x, p, t):
        sizes.append(len(x))
        with np.errstate(all="ignore"):
            return np.transpose(box.step(x.T, p["z"].T, round(float(t))))

    model = skda.StateSpaceModel(
        skda.Map(skda.black_box(step, batched=True), dt=1),
        skda.Sensor(lambda x, p: x[-1], noise_std=box.noise_std),
        skda.Gaussian(box.first),
        params={"z": st.norm(np.zeros(box.n_params))},
        t0=0,
    )
    y = {"time": np.arange(1, N_ROWS + 1), "y": box.record(seed)}
    est = make(model, random_state=seed).fit(pd.DataFrame(y).set_index("time"))
    return [*est.params_["z"], *est.params_std_["z"], sum(sizes) / N_ROWS]


def peer(name, budget, n_steps):
    python = HERE.parents[1] / ".venv" / "esmda" / "bin" / "python"
    arguments = map(str, (name, N_SEEDS, budget // n_steps, n_steps))
    output = subprocess.check_output([python, HERE / "peers" / "run_esmda.py", *arguments])
    return np.c_[np.reshape(json.loads(output), (N_SEEDS, -1)), np.full(N_SEEDS, budget)]


def judged(found, exact):
    """Medians of the runs, of the worst mean's miss in exact sds, and of the sds' ratio."""
    (mean, std), (exact_mean, exact_std) = (np.split(a[:, :-1], 2, 1) for a in (found, exact))
    miss = np.median((abs(mean - exact_mean) / exact_std).max(1))
    return np.median(found[:, -1]), miss, np.nanmedian(std / exact_std)


def runs():
    header("Tool", "Two stores", "Epidemic", "Predators and prey")
    exact, cell = {}, "{:.0f}; {:.2f}; {:.2f}".format
    for label, make in TOOLS.items():
        found = {n: over_seeds(trial, range(N_SEEDS), box=b, make=make) for n, b in BOXES.items()}
        if exact:
            row(label, *(cell(*judged(found[name], exact[name])) for name in BOXES))
        else:
            exact = found
            row(label, *(f"{round(np.median(own[:, -1]), -3):,.0f}" for own in exact.values()))
    for budget in BUDGETS:
        steps, cells = [n for n in PEER_STEPS if budget >= 4 * n], []
        for name in BOXES:  # its best split into members and steps, on these very seeds
            results = [judged(peer(name, budget, n), exact[name]) for n in steps]
            cells.append(cell(*min(results, key=lambda result: result[1])))
        row("ES-MDA", *cells)


if __name__ == "__main__":
    main(runs)
