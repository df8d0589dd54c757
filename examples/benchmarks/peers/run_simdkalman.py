"""simdkalman's filter on many series in a file. Prints seconds and the last levels' sum."""

import sys
import time

import numpy as np
import simdkalman

y = np.load(sys.argv[1])["y"].T.copy()
peer = simdkalman.KalmanFilter([[1, 1], [0, 1]], np.diag([1, 0.01]), [[1, 0]], 1.0)
wanted = {"smoothed": False, "filtered": True, "observations": False}
laps = []
for _ in range(int(sys.argv[2])):
    start = time.perf_counter()
    result = peer.compute(y, 0, np.zeros(2), np.eye(2), **wanted)
    laps.append(time.perf_counter() - start)
print(min(laps), result.filtered.states.mean[:, -1, 0].sum())
