"""The bootstrap filter of ``particles`` on a series in a file. Prints seconds and log p(y)."""

import sys
import time

import numpy as np
import particles
from particles import state_space_models as models

problem = models.Bootstrap(
    ssm=models.StochVol(mu=-1.0, rho=0.95, sigma=0.2), data=np.load(sys.argv[1])["y"]
)
laps = []
for _ in range(6):  # the first compiles its resampler
    run = particles.SMC(fk=problem, N=int(sys.argv[2]), resampling="systematic", collect="off")
    start = time.perf_counter()
    run.run()
    laps.append(time.perf_counter() - start)
print(min(laps[1:]), run.logLt)
