"""DAPPER's LETKF on the data in a file, with its diagnostics off. Prints seconds and RMSE."""

import sys
import time

import dapper.da_methods as da
import dapper.mods as modelling
import numpy as np
from dapper.mods.Lorenz96 import step
from dapper.tools.localization import nd_Id_localization
from quiet_dapper import record_means

means = record_means(None)
data = np.load(sys.argv[1])
cycles, size = data["y"].shape
sensor = modelling.partial_Id_Obs(size, np.arange(size))
sensor.update(noise=1, localizer=nd_Id_localization((size,), (2,)))  # as in its sakov2008 set-up
model = modelling.HiddenMarkovModel(
    {"M": size, "model": step, "noise": 0},
    sensor,
    modelling.Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=0),
    modelling.GaussRV(mu=data["start"], C=1),
)
# A loc_rad of 4 puts the taper's zero at 14.6.
letkf = da.LETKF(N=20, loc_rad=4, infl=1.03, rot=True)
laps = []
for _ in range(int(sys.argv[2])):
    start = time.perf_counter()
    letkf.assimilate(model, None, data["y"])
    laps.append(time.perf_counter() - start)
errors = np.sqrt(((np.array(means) - data["truth"]) ** 2).mean(1))
print(min(laps), errors[cycles // 2 :].mean())
