"""
Epidemic: many regions at once
==============================

Weekly influenza admissions in many regions: a reproduction number for each, and a forecast.

``--data`` reads the CDC FluSight hub's target-hospital-admissions.csv (MIT licence), and scores
its forecasts against flat ones. Without, it makes up twelve regions from its own model.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch.distributions import NegativeBinomial

import skda

GENERATION = 3 / 7  # weeks from one infection to the next
LEADS = np.arange(1, 5)
N_DRAWS = 500


def initial(p, rng):
    expected = rng.lognormal(3, 2)
    return {"expected": expected, "usual": expected, "R": 1.0}


def week(x, p, rng):
    """The reproduction number jumps about, and falls while there are more cases than usual."""
    jump = torch.exp(p["drift"] * rng.standard_t(4).clamp(-8, 8))
    R = x["R"] ** p["memory"] * (x["usual"] / x["expected"]) ** p["restraint"] * jump
    return {
        "expected": x["expected"] * R ** (1 / GENERATION) + p["imported"],
        "usual": x["usual"] ** 0.97 * x["expected"] ** 0.03,
        "R": R,
    }


def admissions(x, p):
    return NegativeBinomial(p["size"], logits=torch.log(x["expected"] / p["size"]))


def build_model():
    """Its numbers were chosen on the seasons that began in 2022 and 2023."""
    return skda.StateSpaceModel(
        skda.Map(week, dt=1),
        {"admissions": skda.Sensor(distribution=admissions)},
        initial,
        params={"memory": 0.7, "drift": 0.08, "restraint": 0.02, "imported": 0.2, "size": 400.0},
        time_unit="7D",
        independent="region",
    )


def read_admissions(path):
    table = pd.read_csv(path, parse_dates=["date"]).query("location != 'US'")
    table = table.rename(columns={"date": "time", "location_name": "region", "value": "admissions"})
    return table.set_index(["time", "region"])["admissions"].to_xarray()


def made_up_admissions():
    weeks = pd.date_range("2024-08-03", periods=30, freq="7D")
    labels = xr.Dataset(coords={"time": weeks, "region": list("ABCDEFGHIJKL")})
    return build_model().simulate(labels, random_state=0)["admissions"]


def flat_forecast(past, times, rng, in_logs):
    """The last count, spread out by past weekly changes of either sign."""
    values = past.to_pandas().ffill().bfill().to_numpy()
    values = np.log1p(values) if in_logs else values
    changes = rng.choice(np.diff(values, axis=0), (N_DRAWS, len(times)))
    paths = values[-1] + (changes * rng.choice([-1, 1], (N_DRAWS, len(times), 1))).cumsum(1)
    paths = (np.expm1(paths) if in_logs else paths).clip(min=0)
    return xr.DataArray(paths, {"time": times, "region": past["region"]}, ("sample", *past.dims))


def score_season(counts, year):
    """Forecast every week from mid-October to April, knowing only the weeks up to it."""
    est, rng = skda.BootstrapParticleFilter(build_model(), random_state=0), np.random.default_rng(0)
    weeks, scores, n_fitted = counts.indexes["time"], {}, 0
    in_season = (weeks >= f"{year}-10-15") & (weeks <= f"{year + 1}-04-30")
    for k in np.flatnonzero(in_season[: -LEADS[-1]]) + 1:
        est.partial_fit(counts[n_fitted:k])
        n_fitted, times = k, weeks[k - 1 + LEADS]
        for name, drawn in {
            "skda": est.simulate(times, N_DRAWS)["admissions"],
            "flat": flat_forecast(counts[:k], times, rng, in_logs=False),
            "flat, in logs": flat_forecast(counts[:k], times, rng, in_logs=True),
        }.items():
            score = skda.metrics.weighted_interval_score(drawn, counts, dim="region")
            scores.setdefault(name, []).append(
                [*score.values, skda.metrics.coverage(drawn, counts)]
            )
    columns = [*(f"score, week {lead}" for lead in LEADS), "in the 90% interval"]
    return pd.DataFrame([np.mean(rows, 0) for rows in scores.values()], list(scores), columns)


def draw(counts, output):
    """Three regions, up to a forecast from eight weeks before the record's highest count."""
    end = max(int(counts.sum("region").argmax("time")) - 8, 12)
    counts = counts.sortby(-counts.mean("time"))[max(end - 30, 0) : end + LEADS[-1], :3]
    past, times = counts[: -LEADS[-1]], counts["time"][-LEADS[-1] :]
    est = skda.BootstrapParticleFilter(build_model(), n_particles=5000, random_state=0).fit(past)
    futures = est.simulate(times, 2000)
    figure, axes = plt.subplots(3, 2, figsize=(13, 7), layout="constrained", sharex=True)
    skda.plot.ObservationDisplay(
        est.predict_observations(past, [0.05, 0.95]).isel(time=slice(1, None)),
        observations=counts,
        forecast=futures,
        axes=axes[:, 0],
    )
    skda.plot.StateDisplay.from_estimator(est, variable="R", forecast=futures, axes=axes[:, 1])
    for left, right in axes:
        left.set_ylabel("admissions")
        right.set_ylabel("reproduction number")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "weekly_admissions.png", dpi=110)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seasons", type=int, nargs="*", default=[2024, 2025])
    options = parser.parse_args(arguments)
    counts = read_admissions(options.data) if options.data else made_up_admissions()
    for year in options.seasons if options.data else ():
        print(f"Season {year}-{year + 1}\n{score_season(counts, year).round(2).to_string()}")
    draw(counts, options.output)


if __name__ == "__main__":
    main()
