"""DAPPER's iterative smoother on the data in a file. Prints its RMSE and its runs in a cycle."""

import json
import sys

import dapper.da_methods as da
import dapper.mods as modelling
import numpy as np
from dapper.mods import DoublePendulum, Lorenz63, Lorenz96
from dapper.tools.seeding import set_seed
from quiet_dapper import record_means

means, n_steps = record_means("a"), 0
data, settings = np.load(sys.argv[1]), json.loads(sys.argv[2])
cycles, size = data["truth"].shape
system = {3: Lorenz63, 4: DoublePendulum}.get(size, Lorenz96)


def step(members, t, dt):
    global n_steps
    n_steps += 1
    return system.step(members, t, dt)


steps_per_gap = round(float(data["gap"] / data["dt"]))
sensor = modelling.partial_Id_Obs(size, data["seen"])
sensor["noise"] = float(data["noise_std"]) ** 2
model = modelling.HiddenMarkovModel(
    {"M": size, "model": step, "noise": 0},
    sensor,
    modelling.Chronology(float(data["dt"]), dko=steps_per_gap, Ko=cycles - 1, BurnIn=0),
    modelling.GaussRV(mu=data["start"], C=float(data["start_std"]) ** 2),
)
set_seed(1 + int(data["seed"]))
try:
    with np.errstate(all="ignore"):
        da.iEnKS("Sqrt", nIter=10, wtol=1e-5, **settings).assimilate(model, None, data["y"])
    errors = np.sqrt(((np.array(means) - data["truth"]) ** 2).mean(1))[data["burn_in"] :].mean()
except (ValueError, np.linalg.LinAlgError):  # the members have blown up
    if not means:
        raise
    errors = np.inf
print(errors, n_steps / steps_per_gap / len(means))
