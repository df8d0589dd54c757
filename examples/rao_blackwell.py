"""
Paper: the Rao-Blackwellized filter
===================================

Stochastic Lorenz-63 with three unknown parameters: the Rao-Blackwellized filter and its rivals.

As in the paper, the rivals get twice the particles, and a jitter of variance c. The published forms
resample at every time. At full size the published grid takes most of an hour.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
from benchmarks import setups
from benchmarks.tables import header, row
from joblib import Parallel, delayed

import skda

NAMES = ["sigma", "rho", "beta"]
JITTER_VARIANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


def contenders(model, n):
    side, always = round((2 * n) ** 0.5), {"method": "published", "resample_threshold": 1}
    jitters = {"default": {}} | {
        f"c = {c:g}": {"jitter": c**0.5, **always} for c in JITTER_VARIANCES
    }
    rao_blackwellized = partial(skda.RaoBlackwellizedParticleFilter, model, n_particles=n)
    yield "Rao-Blackwellized", rao_blackwellized()
    yield "Rao-Blackwellized, grid", rao_blackwellized(**always)
    yield "bootstrap", skda.BootstrapParticleFilter(model, n_particles=2 * n, **always)
    rivals = {
        "regularized": partial(skda.RegularizedParticleFilter, n_particles=2 * n),
        "nested": partial(skda.NestedParticleFilter, n_particles=side, n_inner=side),
    }
    for name, make in rivals.items():
        for label, settings in jitters.items():
            yield f"{name}, {label}", make(model, **settings)


def timed(label, est, data):
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skda.FilterWarning)  # collapse is what the figure shows
        try:
            result = est.set_params(random_state=0).fit(data).analysis_
        except ValueError as error:
            print(f"{label}: {error}")
            return None
    return label, result.assign(seconds=time.process_time() - start)


def tabulate(results, data):
    header("filter", *NAMES, "largest miss, in sd", "seconds")
    truth = [data[f"true_{name}"].item() for name in NAMES]
    for label, result in results.items():
        last = result.sel(parameter=NAMES).isel(time=-1)
        mean, std = last["params"], last["params_std"]
        cells = [f"{m:.2f} ± {s:.2f}" for m, s in zip(mean.values, std.values, strict=True)]
        row(label, *cells, f"{(abs(mean - truth) / std).max():.2g}", f"{last['seconds']:.0f}")


def draw_run(result, data):
    figure, axes = plt.subplots(2, 3, figsize=(13, 6), sharex=True, layout="constrained")
    for ax, k in zip(axes[0], range(3), strict=True):
        band(ax, result["state"][:, k], result["state_std"][:, k])
        ax.plot(data["time"], data["truth"][:, k], "k--", linewidth=0.8, label="truth")
        ax.set_title("xyz"[k] + (", unobserved" if k == 1 else ""))
    for ax, name in zip(axes[1], result["parameter"].values, strict=True):
        band(ax, result["params"].sel(parameter=name), result["params_std"].sel(parameter=name))
        ax.axhline(data[f"true_{name}"], color="k", linestyle="--", linewidth=0.8)
        ax.set(title=name, xlabel="time")
    axes[0, 0].legend()
    return figure


def band(ax, mean, std):
    ax.plot(mean["time"], mean, "C3", label="mean and one sd")
    ax.fill_between(mean["time"], mean - std, mean + std, color="C3", alpha=0.25)


def draw_comparison(results, data):
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.5), sharey=True, layout="constrained")
    for ax, name in zip(axes, NAMES, strict=True):
        for label, result in results.items():
            last = result.sel(parameter=name).isel(time=-1)
            ax.errorbar(
                last["params"].item(), label, xerr=last["params_std"].item(), fmt="o", capsize=3
            )
        ax.axvline(data[f"true_{name}"], color="k", linestyle="--", linewidth=0.8)
        ax.set_title(f"{name}: mean and one sd")
    axes[0].invert_yaxis()
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=20_000)
    parser.add_argument("--end", type=float, default=10.0)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    twin = setups.rb63(0, options.end)
    runs = (delayed(timed)(*pair, twin.data) for pair in contenders(twin.model, options.particles))
    results = dict(filter(None, Parallel(2)(runs)))
    tabulate(results, twin.data)
    options.output.mkdir(parents=True, exist_ok=True)
    for name, figure in {
        "rao_blackwell": draw_run(results["Rao-Blackwellized"], twin.data),
        "rao_blackwell_comparison": draw_comparison(results, twin.data),
    }.items():
        figure.savefig(options.output / f"{name}.png", dpi=100)
        plt.close(figure)


if __name__ == "__main__":
    main()
