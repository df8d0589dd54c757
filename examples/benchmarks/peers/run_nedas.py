"""NEDAS's compiled local analysis, called for each column as its ETKF does.

Only that call is timed: not its compilation, nor the search for each column's observations.
"""

import sys
import time

import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func
from scipy.spatial import KDTree

data = np.load(sys.argv[1])
members, points, seen, y = (data[name] for name in ("members", "points", "seen", "y"))
n_members, n_fields, n_columns = members.shape
radius, earth, predicted = float(sys.argv[2]), np.linalg.norm(points[0]), members[:, 0, seen]
tree, std, seconds = KDTree(points[seen]), float(data["std"]), 0.0
for k, column in enumerate([0, *range(n_columns)]):
    near = np.array(tree.query_ball_point(points[column], radius), int)
    chord = np.linalg.norm(points[seen[near]] - points[column], axis=1)
    taper = gaspari_cohn_func(
        2 * earth * np.arcsin(chord / (2 * earth)), np.full(len(near), radius)
    )
    state, zeros, ones = members[..., column].copy(), np.zeros(len(near)), np.ones(len(near))
    # NEDAS multiplies the whitened values by its factor, so the taper's root gives our analysis.
    observed = predicted[:, near], y[near], std * ones, np.sqrt(taper.clip(min=0))
    everywhere = np.zeros(n_fields), zeros, ones, gaspari_cohn_func
    rest = np.ones((len(near), n_fields)), np.eye(n_members), True  # faster than its SVD
    start = time.perf_counter()
    local_analysis_main(state, *observed, *everywhere, *everywhere, *rest)
    if k:
        seconds += time.perf_counter() - start
        members[..., column] = state
print(seconds, np.sqrt(np.mean((members[:, 0].mean(0) - data["truth"]) ** 2)))
