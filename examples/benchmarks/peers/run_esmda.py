"""ES-MDA from iterative-ensemble-smoother. Prints each seed's means and standard deviations."""

import json
import sys

import numpy as np
from black_boxes import BOXES, N_ROWS
from iterative_ensemble_smoother import ESMDA


def calibrate(box, seed, n_members, n_steps):
    rng = np.random.default_rng([seed, 1])
    z = rng.standard_normal((box.n_params, n_members))
    smoother = ESMDA(np.full(N_ROWS, box.noise_std**2), box.record(seed), n_steps, rng)
    for _ in range(n_steps):
        smoother.prepare_assimilation(Y=np.nan_to_num(box.outputs(z)).clip(-1e3, 1e3))
        z = smoother.assimilate_batch(X=z)
    return z.mean(1).tolist(), z.std(1, ddof=1).tolist()


n_seeds, *sizes = map(int, sys.argv[2:])
print(json.dumps([calibrate(BOXES[sys.argv[1]], seed, *sizes) for seed in range(n_seeds)]))
