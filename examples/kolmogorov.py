"""
Paper: SDA on a turbulent flow
==============================

Recover a turbulent flow and its Reynolds number from 8 x 8 noisy block averages.

Each stage keeps its result in the output folder, so an interrupted run resumes. Errors are scored
on the last ``SCORED`` of the frames, by when the filters have spun up:

- state RMSE: of the mean velocity, in the model's units, where the flow's spread is 0.35 to 0.9;
- spread: of the draws or members, in the same units;
- Re RMSE: over the width of the prior, 190;
- equation loss: the RMS difference between each frame of the mean and the solver's step from the
  one before, at the inferred Reynolds number, in the same units as the state.

Every method has the same number of draws or members. The filters know the solver, and SDA sees
later data too. Unlike the paper's, these flows are simulated at the size at which they are learnt.
"""

import argparse
import resource
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats as st
import torch
import xarray as xr
from benchmarks.tables import header, over_seeds, row
from scipy.ndimage import zoom

import skda

DT, RE_LOW, RE_WIDTH, SCORED = 0.2, 10.0, 190.0, 0.75


@dataclass(frozen=True)
class Preset:
    size: int
    n_runs: int
    length: int
    spin_up: int
    windows: tuple
    widths: tuple
    n_train_steps: int
    n_cases: int
    n_frames: int
    n_steps: int
    n_members: int
    device: str = "cpu"


PRESETS = {
    "smoke": Preset(32, 32, 12, 15, (3,), (16, 24), 150, 3, 8, 12, 12),
    "two-core": Preset(64, 384, 32, 25, (3, 5), (32, 64, 96), 3000, 16, 33, 24, 40),
    # Sized like the paper's experiment, though simulated at 64 x 64. It has not been run.
    "gpu": Preset(64, 8192, 64, 64, (3, 5, 7, 9), (96, 192, 384), 400_000, 64, 33, 64, 200, "cuda"),
}


def build_model(preset, **options):
    return skda.systems.kolmogorov_flow(
        preset.size, reynolds=st.uniform(RE_LOW, RE_WIDTH), **options
    )


def advance(model, velocity, reynolds):
    """The model's own step on a batch."""
    p = {
        name: reynolds.new_tensor(model.params[name]).expand(len(reynolds))
        for name in ("forcing", "drag")
    }
    return model.dynamics.step(velocity, {**p, "reynolds": reynolds})


def simulate_batch(preset, length, count, folder, seed):
    path = folder / f"runs_{seed}.nc"
    if not path.exists():
        model, rng = build_model(preset), np.random.default_rng(seed)
        first = model.initial[rng.choice(model.initial.sizes["member"], count)]
        reynolds = torch.tensor(
            model.params["reynolds"].rvs(count, rng), dtype=torch.float32, device=preset.device
        )
        # The noise sets apart runs that happen to start from the same member.
        frames = [reynolds.new_tensor(first.values + 0.5 * rng.standard_normal(first.shape))]
        for k in range(preset.spin_up + length):
            frames = [*(frames if k > preset.spin_up else []), advance(model, frames[-1], reynolds)]
        xr.Dataset(
            {
                "truth": (
                    ("trajectory", "time", *first.dims[1:]),
                    torch.stack(frames, 1).cpu().numpy(),
                ),
                "true_reynolds": ("trajectory", reynolds.cpu().numpy()),
            },
            {**first.coords, "time": DT * np.arange(length)},
        ).to_netcdf(path.with_suffix(".partial"))
        path.with_suffix(".partial").replace(path)
    return seed


def training_runs(preset, folder):
    """On disk, and opened lazily."""
    path, count = folder / "training.zarr", min(16, preset.n_runs)
    if not path.exists():
        seeds = over_seeds(
            partial(simulate_batch, preset, preset.length, count, folder),
            range(1000, 1000 + preset.n_runs // count),
        )
        files, partial_path = (
            [folder / f"runs_{seed}.nc" for seed in seeds[:, 0]],
            folder / "partial.zarr",
        )
        with xr.open_mfdataset(files, concat_dim="trajectory", combine="nested") as runs:
            runs.chunk(trajectory=1).to_zarr(
                partial_path,
                mode="w",
                zarr_format=2,
                consolidated=False,
                encoding={"truth": {"compressors": None}},
            )
        partial_path.replace(path)
        for file in files:
            file.unlink()
    return xr.open_zarr(path, consolidated=False, chunks=None)


def trained_prior(preset, window, runs, folder, precision):
    path = folder / f"prior_{window}.skda"
    if not path.exists():
        skda.TrajectoryPrior(
            window,
            widths=preset.widths,
            periodic=True,
            n_train_steps=preset.n_train_steps,
            learning_rate=0.002,
            validation_fraction=0.05,
            trainer_kwargs={"precision": precision, "gradient_clip_val": 1.0},
            checkpoint_dir=folder,
            device=preset.device,
            random_state=0,
        ).fit(runs).save(path)
    return skda.load(path)


def estimators(preset, priors, climate):
    """The filters start from frames of the training runs."""
    model = build_model(preset, initial=climate).set_params(t0=None)
    shared = {
        "n_members": preset.n_members,
        "dtype": "float32",
        "device": preset.device,
        "localization_radius": 1.8,
    }
    sampling = {"n_members": preset.n_members, "n_steps": preset.n_steps, "device": preset.device}
    return {
        **{
            f"SDA, window {prior.window}": skda.SelfOrganizingSDA(model, prior=prior, **sampling)
            for prior in priors
        },
        "AugmentedEnKF": skda.AugmentedEnKF(model, **shared),
        "UnitedFilter": skda.UnitedFilter(model, n_particles=8, n_iterations=1, **shared),
    }


def observe(case, seed):
    width = case.sizes["x"] // 8
    clean = case["truth"].coarsen(x=width, y=width).mean().values
    return {"time": case["time"].values, "coarse": np.random.default_rng(seed).normal(clean, 0.1)}


def run_case(preset, label, est, folder, seed):
    """The error, the true and inferred Re, the spread, the equation loss, seconds and peak GB."""
    case, path = (
        xr.load_dataset(folder / "runs_0.nc").isel(trajectory=seed),
        folder / f"{label}_{seed}.nc",
    )
    if not path.exists():
        data, start = observe(case, seed), time.process_time()
        if est is None:
            factor = preset.size // 8
            mean = zoom(
                data["coarse"], (1, 1, factor, factor), order=3, mode="grid-wrap", grid_mode=True
            )
            std, reynolds = 0 * mean, RE_LOW + RE_WIDTH / 2
        else:
            found = est.set_params(random_state=seed).fit(data).analysis_
            mean, std = found["state"].values, found["state_std"].values
            reynolds = est.params_["reynolds"]
        usage = {
            "seconds": time.process_time() - start,
            "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        }
        fields = {
            name: case["truth"].copy(data=values) for name, values in (("mean", mean), ("std", std))
        }
        xr.Dataset({**fields, **usage, "reynolds": reynolds}).to_netcdf(
            path.with_suffix(".partial")
        )
        path.with_suffix(".partial").replace(path)
    result = xr.load_dataset(path).isel(time=slice(-round(SCORED * preset.n_frames), None))
    mean = torch.tensor(result["mean"].values, dtype=torch.float32)
    stepped = advance(
        build_model(preset), mean[:-1], mean.new_full((len(mean) - 1,), result["reynolds"].item())
    )
    error, loss = (
        skda.metrics.rmse(result["mean"], case["truth"]),
        (stepped - mean[1:]).square().mean().sqrt(),
    )
    return [
        float(v)
        for v in (
            error,
            case["true_reynolds"],
            result["reynolds"],
            skda.metrics.spread(result["std"]),
            loss,
            result["seconds"],
            result["peak"],
        )
    ]


def vorticity(velocity):
    u, v = velocity
    spacing = 2 * float(velocity["x"][1])
    return (v.roll(x=-1) - v.roll(x=1) - u.roll(y=-1) + u.roll(y=1)) / spacing


def draw_figures(scores, folder):
    truth = xr.load_dataset(folder / "runs_0.nc")["truth"]
    shown = np.argsort(scores["bicubic"][:, 1])[[0, len(truth) // 2, -1]]
    figure, axes = plt.subplots(3, 1 + len(scores), figsize=(16, 8.2), layout="constrained")
    for panels, k in zip(axes, shown, strict=True):
        fields = {f"truth, Re = {scores['bicubic'][k, 1]:.0f}": truth[k]}
        fields |= {label: xr.load_dataset(folder / f"{label}_{k}.nc")["mean"] for label in scores}
        for ax, (title, field) in zip(panels, fields.items(), strict=True):
            image = ax.imshow(
                vorticity(field[-2]), cmap="RdBu_r", vmin=-10, vmax=10, origin="lower"
            )
            ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="vorticity", shrink=0.6)
    figure.savefig(folder / "vorticity.png", dpi=90)
    plt.close(figure)
    figure, ax = plt.subplots(figsize=(5.5, 5), layout="constrained")
    for label, results in list(scores.items())[1:]:
        ax.plot(results[:, 1], results[:, 2], "o", label=label)
    ax.axline((100, 100), slope=1, color="k", linestyle="--", linewidth=0.8)
    ax.set(xlabel="true Re", ylabel="inferred Re")
    ax.legend()
    figure.savefig(folder / "reynolds.png", dpi=100)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=PRESETS)
    parser.add_argument(
        "--precision", default="32-true", help="bf16-mixed is faster where supported"
    )
    parser.add_argument("--windows", type=int, nargs="+", help="in place of the preset's")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    preset, folder = PRESETS[options.preset], options.output / f"kolmogorov_{options.preset}"
    folder.mkdir(parents=True, exist_ok=True)
    start, runs = time.perf_counter(), training_runs(preset, folder)
    simulate_batch(preset, preset.n_frames, preset.n_cases, folder, 0)
    print(f"Simulated by {time.perf_counter() - start:.0f} s", flush=True)
    windows = options.windows or preset.windows
    priors = [trained_prior(preset, w, runs, folder, options.precision) for w in windows]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"Trained by {time.perf_counter() - start:.0f} s in {peak:.1f} GB, validation losses "
        f"{[round(prior.validation_loss_, 2) for prior in priors]}"
    )
    climate = runs["truth"][:200, -1].drop_vars("time").rename(trajectory="member").load()
    header(
        "method",
        "state RMSE",
        "spread",
        "Re RMSE",
        "Re correlation",
        "equation loss",
        "s a case",
        "peak GB",
    )
    scores = {}
    for label, est in {"bicubic": None, **estimators(preset, priors, climate)}.items():
        scores[label] = over_seeds(
            partial(run_case, preset, label, est, folder), range(preset.n_cases)
        )
        error, true, inferred, spread, loss, seconds, peak = scores[label].T
        missed = np.sqrt(np.mean((true - inferred) ** 2)) / RE_WIDTH
        correlation = f"{np.corrcoef(true, inferred)[0, 1]:.2f}" if est else "prior mean"
        row(
            label,
            f"{error.mean():.3f}",
            f"{spread.mean():.3f}",
            f"{missed:.3f}",
            correlation,
            f"{loss.mean():.3f}",
            f"{seconds.mean():.0f}",
            f"{peak.max():.1f}",
        )
    draw_figures(scores, folder)


if __name__ == "__main__":
    main()
