"""
Epidemic: influenza at a school
===============================

Influenza at a boarding school in 1978 (BMJ 1978, 1:587), day by day, with a forecast.

Grinsztajn et al. (2021) found beta = 1.74 and gamma = 0.54 with a deterministic epidemic and
negative binomial counts, whose error is over a third of the count. This model has noisy dynamics
and a constant error of 15 boys, so it trusts the peak more and the first and last days less.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import scipy.stats as st
import torch

import skda

IN_BED = pd.Series(
    [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4],
    pd.date_range("1978-01-22", periods=14),
    name="in_bed",
)
FORECAST_AFTER = 6


def build_model():
    model = skda.systems.sir(
        beta=st.uniform(0.5, 3),
        gamma=st.uniform(0.1, 0.9),
        population=763,
        noise_std=2.0,
        dt=0.1,
        sensors={"in_bed": skda.Sensor(lambda x, p: x[1], noise_std=15.0)},
    )
    start = skda.Gaussian(model.initial.mean.copy(data=[762, 1, 0]), std=0.5)
    return model.set_params(initial=start, t0="1978-01-21", time_unit="1D")


def run(seed=0):
    est = skda.UnitedFilter(build_model(), random_state=seed)
    for day, (date, count) in enumerate(IN_BED.items(), 1):
        est.partial_fit({"time": date, "in_bed": count})
        if day == FORECAST_AFTER:
            forecast = est.forecast(IN_BED.index[day:])
    return est, forecast


def negative_binomial(y, x, p):
    mean, size = x[1].clamp(min=1e-9), 1 / 0.14
    ways = torch.lgamma(y + size) - math.lgamma(size) - torch.lgamma(y + 1)
    return ways + size * torch.log(size / (size + mean)) + y * torch.log(mean / (size + mean))


def build_reference_model():
    return build_model().set_params(
        dynamics__noise_std=None,
        initial__std=None,
        sensors={"in_bed": skda.Sensor(log_prob=negative_binomial)},
    )


def run_reference_model(seed=0):
    """Nothing in the published model is random, so two particles give its exact likelihood."""
    exact = skda.BootstrapParticleFilter(build_reference_model(), n_particles=2)
    return skda.ParameterPosterior(exact, n_draws=1000, random_state=seed).fit(IN_BED)


def band(ax, mean, std, label):
    ax.plot(mean["time"], mean, label=label)
    ax.fill_between(mean["time"], mean - 1.645 * std, mean + 1.645 * std, alpha=0.25)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    output = parser.parse_args(arguments).output
    est, forecast = run()
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for result, label in (
        (est.analysis_, "estimate"),
        (forecast, f"forecast from day {FORECAST_AFTER}"),
    ):
        ill = result.sel(compartment="I")
        band(axes[0], ill["state"], ill["state_std"], label)
    axes[0].plot(IN_BED, "ko", label="counts")
    axes[0].set(title="Boys in bed, with 90% bands", ylim=(0, None))
    for ax, (name, published) in zip(axes[1:], {"beta": 1.74, "gamma": 0.54}.items(), strict=True):
        print(f"{name} = {est.params_[name]:.2f} +- {est.params_std_[name]:.2f}")
        trace = est.analysis_.sel(parameter=name)
        band(ax, trace["params"], trace["params_std"], "estimate")
        ax.axhline(published, color="k", linestyle="--", label="Grinsztajn et al.")
        ax.set_title(f"{name}, per day")
    reference = run_reference_model()
    for name, value in reference.params_.items():
        print(
            f"{name} = {value:.3f} +- {reference.params_std_[name]:.3f} under the published model"
        )
    for ax in axes:
        ax.legend()
        ax.set_xticks(IN_BED.index[::4], IN_BED.index[::4].strftime("%d %b"))
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "influenza.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
