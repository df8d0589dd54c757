"""Speed, as ratios of runs made one after the other on the same cores."""

import math
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import epidemics
import filterpy.kalman
import numpy as np
import setups
import torch
import xarray as xr
from statsmodels.tsa.statespace import kalman_filter
from tables import example, figure, header, main, row

import skda


def seconds(function, repeats=1):
    """The median wall time."""
    laps = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        laps.append(time.perf_counter() - start)
    return float(np.median(laps))


def published_analysis(members, y, noise_std, n_steps):
    """The reverse SDE of Bao, Zhang and Zhang (2024), with arctan's derivative written by hand."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(members.shape, generator=generator, dtype=members.dtype)
    x = (x - x.mean(0)) / x.std(0)
    dt = 1 / n_steps
    for k in range(n_steps):
        t = 1 - k * dt
        alpha, variance = 1 - 0.5 * t, 0.025 + 0.975 * t
        drift = -0.5 / alpha
        diffusion = 0.975 - 2 * drift * variance
        likelihood = (y - torch.atan(x)) / noise_std**2 / (1 + x**2)
        score = (-(x - alpha * members) / variance + (1 - t) * likelihood).clamp(-1000, 1000)
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype)
        x = x - dt * (drift * x - diffusion * score) + math.sqrt(diffusion * dt) * noise
    return x


def diagonal(size=100_000):
    """Our side is a whole ``partial_fit`` of a random walk with no noise, diagnostics included."""
    header("dtype", "skda; compiled", "Published, 100 steps", "Ratio", "500 steps", "Ratio")
    rng = np.random.default_rng(0)
    truth = rng.normal(2, 3, size)
    mean = truth + 0.3 * rng.standard_normal(size)
    sensor = skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.05, pointwise=True)
    model = skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, skda.Gaussian(mean, std=0.3))
    for dtype in ("float32", "float64"):
        data = np.arctan(truth) + 0.05 * rng.standard_normal((12, size))
        laps = []
        for compile in (False, True):
            est = skda.EnsembleScoreFilter(
                model, n_members=20, prior_score="diagonal", compile=compile, dtype=dtype
            )
            members, rows = torch.tensor(est.fit(data[:2]).ensemble_.values), iter(data[2:])
            laps.append(seconds(lambda est=est, rows=rows: est.partial_fit(next(rows)), 10))
        loop = partial(published_analysis, members, members.new_tensor(data[1]), 0.05)
        cells = ["; ".join(f"{1e3 * ours:.0f} ms" for ours in laps)]
        for n_steps in (100, 500):
            theirs = seconds(partial(loop, n_steps))
            cells += f"{theirs:.1f} s", "; ".join(f"{theirs / ours:,.0f}" for ours in laps)
        row(dtype, *cells)


def peer(name, argument, script=None, **arrays):
    """Run a peer's script in its own environment, which ``make bench`` installs."""
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "data.npz", **arrays)
        command = [
            Path.cwd() / f".venv/{name}/bin/python",
            here / f"peers/run_{script or name}.py",
            "data.npz",
            str(argument),
        ]
        output = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True)
    return map(float, output.stdout.split()[-2:])


def on_threads(n, function, *arguments):
    torch.set_num_threads(n)
    function(*arguments)


def letkf():
    """DAPPER limits itself to one thread, so ours is timed on one as well as on two."""
    header("Variables", "RMSE: theirs, ours", "DAPPER, ms", "Our threads", "skda, ms", "Ratio")
    for size, cycles, repeats, threads in ((40, 300, 5, [1]), (4000, 40, 1, [1, 2])):
        twin = setups.l40("linear", 0, cycles, size)
        twin.burn_in = cycles // 2
        arrays = {name: array.values for name, array in twin.data.items()}
        peers = partial(peer, "dapper", repeats, start=twin.model.initial.mean, **arrays)
        est = skda.EnsembleKalmanFilter(
            twin.model,
            n_members=20,
            localization_radius=14.6,
            inflation=1.03,
            max_reruns=0,
            random_state=0,
        )
        runs = [partial(on_threads, n, est.fit, twin.data) for n in threads]
        theirs, their_error, laps = in_turns(peers, runs, min(repeats, 2))
        errors = f"{their_error:.2f}, {twin.run(est)[0]:.2f}"
        for n, ours in zip(threads, laps, strict=True):
            cells = figure(1e3 * theirs / cycles), n, figure(1e3 * ours / cycles, 2)
            row(f"{size:,}", errors, *cells, figure(theirs / ours, 2))


def best_of(function, repeats):
    return min(seconds(function) for _ in range(repeats))


def in_turns(theirs, ours, repeats=4):
    """The peer's best seconds and its other figure; and the best seconds for each of our runs."""
    laps = [(tuple(theirs()), [best_of(run, 5) for run in ours]) for _ in range(repeats)]
    return *min(own for own, _ in laps), np.min([own for _, own in laps], 0)


def bootstrap():
    header(
        "particles",
        "rows",
        "particles, µs a row",
        "its log p(y)",
        "skda",
        "ours",
        "our time over theirs",
    )
    model = setups.volatility()
    for n, n_rows in ((1000, 200), (1000, 2000), (100_000, 200)):
        y = model.simulate(range(n_rows), random_state=0)["y"].values
        est = skda.BootstrapParticleFilter(model, n_particles=n, random_state=0)
        peers = partial(peer, "particles", n, y=y[:, 0])
        theirs, evidence, (ours,) = in_turns(peers, [partial(est.fit, y)], 1 if n > 1000 else 4)
        cells = 1e6 * theirs / n_rows, evidence, 1e6 * ours / n_rows, est.log_likelihood_
        row(n, n_rows, *(f"{value:.4g}" for value in (*cells, ours / theirs)))


def compiled():
    """pypomp works in float32, and keeps no estimates. No run that compiles counts."""
    header("model", "run", "log p(y)", "µs a row", "our time over pypomp's")
    torch.set_num_threads(1)
    y = setups.volatility().simulate(range(2000), random_state=0)["y"].values
    deaths, covariates = example("records").dacca()
    chaotic = skda.systems.lorenz63(noise_std=1.0, scheme="euler")
    seen = chaotic.simulate(0.05 * np.arange(1, 1001), random_state=0)["y"]
    for name, model, data, arrays in (
        ("volatility", setups.volatility(), y, {"y": y[:, 0]}),
        ("Dacca", epidemics.dacca(covariates), deaths, {}),
        ("Lorenz-63", chaotic, seen, {"y": seen.values}),
    ):
        make = partial(skda.BootstrapParticleFilter, model, n_particles=1000, random_state=0)
        with warnings.catch_warnings(action="ignore", category=skda.FilterWarning):
            single, double = (make(compile=True, dtype=d).fit(data) for d in ("float32", "float64"))
            single.score(data)
            runs = {
                "score, float32": (single, single.score),
                "fit, float32": (single, single.fit),
                "fit, float64": (double, double.fit),
                "fit, float64, uncompiled": (plain := make(), plain.fit),
            }
            peers = partial(peer, "pypomp", 1000, "pypomp_filter", **arrays)
            theirs, evidence, laps = in_turns(
                peers, [partial(run, data) for _, run in runs.values()]
            )
        row(name, "pypomp", f"{evidence:.1f}", f"{1e6 * theirs / len(data):.0f}", "")
        for (task, (est, _)), ours in zip(runs.items(), laps, strict=True):
            cells = f"{est.log_likelihood_:.1f}", f"{1e6 * ours / len(data):.0f}"
            row(name, task, *cells, f"{ours / theirs:.2f}")
    torch.set_num_threads(2)


def long_record():
    """The peers are given the matrices. Runs take turns, and the fastest of each counts."""
    model, rng, n = setups.trend(), np.random.default_rng(0), 100_000
    y = (rng.normal(size=n) + rng.normal(0, 0.1, n).cumsum()).cumsum() + rng.normal(size=n)
    y[rng.random(n) < 0.1] = np.nan
    step, seen, noise = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), np.diag([1, 0.01])
    theirs = kalman_filter.KalmanFilter(
        1, 2, design=seen, obs_cov=[[1.0]], transition=step, selection=np.eye(2), state_cov=noise
    )
    theirs.tolerance = 0  # or it would take the covariance for settled
    theirs.initialize_known(np.zeros(2), np.eye(2))
    theirs.bind(y[:, None].copy())
    est = skda.KalmanFilter(model)

    def filterpy_rows():
        other = filterpy.kalman.KalmanFilter(2, 1)
        other.F, other.H, other.Q = step, seen, noise
        for value in y[:5000]:
            other.predict()
            other.update(None if np.isnan(value) else value)

    def our_rows():
        streaming = skda.KalmanFilter(model)
        for value in y[:5000]:
            streaming.partial_fit(value)

    for task, name, rows, *runs in (
        ("a row of `fit`", "statsmodels", n, theirs.filter, lambda: est.fit(y).analysis_),
        ("a streamed row", "filterpy", 5000, filterpy_rows, our_rows),
    ):
        yield task, name, *np.min([[seconds(run) for run in runs] for _ in range(5)], 0) / rows
    gap = abs(est.analysis_["state"].values.T - theirs.filter().filtered_state).max()
    print(f"The states differ by {gap:.1g} at most, and reach {np.nanmax(abs(y)):.1g}.")


def radar():
    """A boat's place, speed and heading, from its range and bearing."""

    def sail(x, p):
        return torch.stack([x[0] + x[2] * x[3].cos(), x[1] + x[2] * x[3].sin(), x[2], x[3]])

    def seen(x, p):
        return torch.stack([torch.hypot(x[0], x[1]), torch.atan2(x[1], x[0])])

    return skda.StateSpaceModel(
        skda.Map(sail, noise_std=[0.1, 0.1, 0.01, 0.01]),
        skda.Sensor(seen, noise_std=[1, 0.01]),
        skda.Gaussian([100, 50, 1, 0.5], std=[1, 1, 0.1, 0.1]),
    )


def small():
    """A row of a small model on one thread, best of three. No run that compiles counts."""

    def simulated(model, times=range(200)):
        return model, model.simulate(times, random_state=0)["y"]

    def fit(kind, model, data, **settings):
        return partial(kind(model, random_state=0, **settings).fit, data)

    def stream(kind, model, data, **settings):
        est = kind(model, random_state=0, **settings)
        return lambda: [est.partial_fit(values) for values in data.values]

    bootstrap = partial(skda.BootstrapParticleFilter, n_particles=1000)
    twin = setups.l40("linear", 0, 200)
    ring = fit(skda.EnsembleScoreFilter, twin.model, twin.data, n_members=20)
    chaotic = simulated(skda.systems.lorenz63(noise_std=1.0), 0.05 * np.arange(1, 201))
    volatility = simulated(setups.volatility())
    runs = {
        "extended Kalman, 4 variables": fit(
            partial(skda.KalmanFilter, method="extended"), *simulated(radar())
        ),
        "score filter with no setting, Lorenz-96 with 40 variables": ring,
        "bootstrap, 1,000 particles, stochastic volatility": fit(bootstrap, *volatility),
        "the same, streamed": stream(bootstrap, *volatility),
        "bootstrap, 1,000 particles, Lorenz-63 at 5 steps a row": fit(bootstrap, *chaotic),
        "the same, `compile=True`": fit(bootstrap, *chaotic, compile=True),
    }
    header("Filter and model", "ms a row")
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore", category=skda.FilterWarning):
        for name, run in runs.items():
            run()
            row(name, f"{1e3 * best_of(run, 3) / 200:.2g}")
    torch.set_num_threads(2)


def many_series():
    """Each series has its own gaps. The peers give no labels, and simdkalman no likelihood."""
    model = setups.trend().set_params(independent="series")
    labels = xr.Dataset(coords={"time": range(100), "series": range(10_000)})
    y = model.simulate(labels, random_state=0)["y"]
    y = y.where(np.random.default_rng(0).random(y.shape) > 0.1)
    est = skda.KalmanFilter(model)
    for name in ("simdkalman", "dynamax"):
        peers = partial(peer, name, 5, y=y.values)
        theirs, their_sum, (ours,) = in_turns(peers, [lambda: est.fit(y).analysis_])
        yield "10,000 series of 100 rows", name, theirs, ours
        print(f"The sums of the last levels differ by {est.state_[:, 0].sum() - their_sum:.1g}.")


def duration(seconds):
    unit, size = ("µs", 1e-6) if seconds < 1e-3 else ("ms", 1e-3) if seconds < 0.1 else ("s", 1)
    return f"{figure(seconds / size, 2)} {unit}"


def kalman():
    header("Task", "Peer", "Its time", "skda", "Our time over that")
    for task, name, theirs, ours in (*long_record(), *many_series()):
        row(task, name, duration(theirs), duration(ours), figure(ours / theirs))


def score_filter():
    """The first two have a fixed radius and inflation, and the last chooses its own."""
    twin, fixed = (
        setups.l40("linear", 0, 40, 4000),
        {"localization_radius": 14.6, "inflation": 1.03},
    )
    filters = (
        skda.EnsembleKalmanFilter(twin.model, n_members=20, **fixed, random_state=0),
        skda.EnsembleScoreFilter(twin.model, n_members=20, **fixed, random_state=0),
        skda.EnsembleScoreFilter(twin.model, n_members=20, random_state=0),
    )
    laps = np.min([[seconds(partial(own.fit, twin.data)) for own in filters] for _ in range(5)], 0)
    header("With the same radius and inflation", "With its own, automatic ones")
    row(*(f"{lap / laps[0]:.1f}" for lap in laps[1:]))


if __name__ == "__main__":
    main(letkf, score_filter, diagonal, kalman, small, printed_only=[bootstrap, compiled])
