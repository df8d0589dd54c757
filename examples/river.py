"""
River: forecasts of the discharge
=================================

A river's discharge from rain: the HYMOD model (Boyle 2001), corrected daily by a gauge.

The five parameters were fitted with no assimilation to 2013 and 2014, which ``--calibrate``
repeats. The forecasts are given the rain that then fell, so they leave out the weather's own
uncertainty.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import records
import torch
import xarray as xr
from scipy.optimize import differential_evolution

import skda

RANGES = {
    "capacity": (1, 500),
    "shape": (0.1, 2),
    "quick_share": (0.1, 0.99),
    "slow_rate": (0.001, 0.1),
    "quick_rate": (0.1, 0.99),
}
FITTED = dict(zip(RANGES, (139.3256, 0.1001, 0.5535, 0.021, 0.5404), strict=True))
NOISE = {"rain_error": 0.3, "store_error": 0.1, "flow_error": 0.1}
LEADS = (1, 3)


def soak(soil, rain, p):
    """Points of the catchment differ in capacity, and the rain runs off those that are full."""
    power = 1 + p["shape"]
    full = p["capacity"] / power
    level = 1 - (1 - soil / full).clamp(min=0) ** (1 / power) + rain / p["capacity"]
    wet = full * (1 - (1 - level).clamp(min=0) ** power)
    return wet * (1 - p["evaporation"] / full).clamp(min=0), (rain - (wet - soil)).clamp(min=0)


def day(x, p, rng):
    def factor(error, size=None):
        return rng.lognormal(-(error**2) / 2, error, size)

    soil, runoff = soak(x["soil"], p["rain"] * factor(p["rain_error"]), p)
    slow = x["slow"] * factor(p["store_error"]) + (1 - p["quick_share"]) * runoff
    flow, quick = p["quick_share"] * runoff, []
    for store in x["quick"] * factor(p["store_error"], 3):  # three reservoirs in a row
        quick.append((1 - p["quick_rate"]) * (store + flow))
        flow = p["quick_rate"] * (store + flow)
    flow = flow + p["slow_rate"] * slow
    # What the model gets wrong today, it mostly gets wrong tomorrow.
    error = p["memory"] * x["error"] + rng.normal(0, p["flow_error"] * (flow + x["discharge"]))
    return {
        "soil": soil,
        "slow": (1 - p["slow_rate"]) * slow,
        "quick": torch.stack(quick),
        "error": error,
        "discharge": flow + error,
    }


def build_model():
    stores = {"soil": 0.0, "slow": 0.0, "quick": ("reservoir", np.zeros(3)), "error": 0.0}
    first = xr.Dataset({**stores, "discharge": ((), 0.0, {"units": "mm/day"})})
    return skda.StateSpaceModel(
        skda.Map(day, dt=1),
        {"discharge": skda.Sensor(noise_std=lambda x, p: 0.05 * x["discharge"] + 0.005)},
        skda.Gaussian(first),
        params={**FITTED, **NOISE, "memory": 0.9},
        time_unit="1D",
        inputs=["rain", "evaporation"],
        bounds=dict.fromkeys(["soil", "slow", "quick", "discharge"], (0, None)),
    )


def efficiency(predicted, observed):
    """Nash and Sutcliffe's: one is perfect, and zero no better than the mean."""
    return 1 - ((predicted - observed) ** 2).mean("time") / observed.var("time")


def calibrate(table):
    """Each generation of candidates runs as one batch of series."""
    data = table[:"2014"].to_xarray()
    model = build_model().set_params(independent="candidate")

    def loss(candidates):
        values = {
            n: xr.DataArray(v, dims="candidate") for n, v in zip(RANGES, candidates, strict=True)
        }
        run = model.simulate(data[["rain", "evaporation"]], params=values | dict.fromkeys(NOISE, 0))
        return -efficiency(run["true_discharge"], data["discharge"].dropna("time")).values

    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-3, "seed": 0}
    best = differential_evolution(loss, list(RANGES.values()), **options)
    print(dict(zip(RANGES, best.x.round(4).tolist(), strict=True)), f"efficiency {-best.fun:.3f}")


def forecasts(est, table, days):
    """Stream the days, and forecast from each: draws by ``lead``, at the times they are for."""
    found = []
    for today in days:
        est.partial_fit(table[today:today])
        ahead = table[today:].iloc[1 : 1 + max(LEADS)]
        found.append(est.simulate(ahead, n=500)["discharge"])
    by_lead = [xr.concat([f[:, lead - 1 : lead] for f in found], "time") for lead in LEADS]
    return xr.concat(by_lead, pd.Index(LEADS, name="lead"), join="inner")


def main(arguments=None, table=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--years", nargs="+", default=["2015", "2016"])
    parser.add_argument("--calibrate", action="store_true")
    options = parser.parse_args(arguments)
    table = records.river() if table is None else table
    if options.calibrate:
        return calibrate(table)
    observed = table["discharge"].to_xarray()
    est = skda.BootstrapParticleFilter(build_model(), n_particles=2000, random_state=0)
    for year in options.years:
        days = table.loc[year].index
        starts = pd.date_range(days[0] - pd.Timedelta(days=max(LEADS)), days[-1])[:-1]
        est.fit(table[table.index < starts[0]])
        drawn = forecasts(est, table, starts).sel(time=days)
        truth = observed.sel(time=drawn["time"])
        for lead in LEADS:
            ours, held = drawn.sel(lead=lead), observed.shift(time=lead).sel(time=drawn["time"])
            print(
                f"{year}, day {lead}: efficiency {efficiency(ours.mean('sample'), truth):.3f}, "
                f"persistence {efficiency(held, truth):.3f}; "
                f"90% intervals cover {skda.metrics.coverage(ours, truth):.0%}"
            )
    draw_hydrograph(est, table, table.loc[options.years[0]][:90], options.output)


def draw_hydrograph(est, table, shown, output):
    past, future = shown[:-10], shown[-10:]
    predicted = est.fit(table[table.index < past.index[0]]).predict_observations(past, [0.05, 0.95])
    forecast = est.partial_fit(past).simulate(future, n=1000)
    display = skda.plot.ObservationDisplay(predicted, observations=shown, forecast=forecast)
    display.axes_[0, 0].set(title="Discharge", ylabel="mm a day")
    output.mkdir(parents=True, exist_ok=True)
    display.figure_.savefig(output / "river.png", dpi=110)
    plt.close(display.figure_)


if __name__ == "__main__":
    main()
