"""The same problems on a GPU and on its machine's CPU: ``python devices.py``."""

import time

import numpy as np
import setups
import torch
import xarray as xr
from tables import header, main, row

import skda


def _million(device, prior_score, size=1_000_000):
    """A cycle of ten steps, from members that are near the truth already."""
    rng = np.random.default_rng(0)
    sensor = skda.Sensor(skda.batched(lambda x, p: torch.atan(x)), noise_std=0.05, pointwise=True)
    start = rng.normal(2, 3, size)
    model = skda.systems.lorenz96(
        size, dt=0.01, sensors={"y": sensor}, initial=skda.Gaussian(start)
    )
    data = model.simulate([0.1, 0.2], 0)
    model.set_params(initial=skda.Gaussian(start + rng.normal(0, 0.05, size), std=0.05))
    options = {"prior_score": prior_score, "dtype": "float32", "random_state": 0}
    est = skda.EnsembleScoreFilter(model, n_members=20, device=device, **options)
    est.fit(data.isel(time=[0]))
    later, truth = data[["y"]].isel(time=[1]), data["truth"].values[1]
    return lambda: float(np.sqrt(np.mean((est.predict(later).values[0] - truth) ** 2)))


def _globe(device, make, sensor):
    twin = setups.globe(sensor=sensor)
    est = make(twin.model, localization_radius=1500, inflation=1.0, device=device, random_state=0)
    return lambda: float(((est.fit(twin.data).state_ - twin.data["truth"]) ** 2).mean() ** 0.5)


def _particles(device):
    data = np.random.default_rng(0).normal(0, 0.6, (100, 1))
    options = {"n_particles": 1_000_000, "device": device, "random_state": 0}
    est = skda.BootstrapParticleFilter(setups.volatility(), **options)
    return lambda: est.fit(data).log_likelihood_


def _many_series(device):
    walks = np.random.default_rng(0).normal(size=(200, 10_000)).cumsum(0)
    data = xr.DataArray(walks, dims=("time", "site"))
    est = skda.KalmanFilter(setups.trend().set_params(independent="site"), device=device)
    return lambda: est.fit(data).log_likelihood_


def _training(device):
    """A U-Net on 64 x 64 flows, with the runs that it learns from."""
    sizes = {"n_trajectories": 64, "length": 6, "n_train_steps": 100, "widths": (32, 64, 96)}
    prior = skda.TrajectoryPrior(3, device=device, random_state=0, **sizes)
    return lambda: prior.fit(skda.systems.kolmogorov_flow(64)).validation_loss_


def _small(device):
    twin = setups.l40("arctan", 0, cycles=100)
    return lambda: twin.run(skda.EnsembleScoreFilter(twin.model, device=device, random_state=0))[0]


PROBLEMS = {
    "A million variables, diagonal score, a cycle (RMSE)": (_million, "diagonal"),
    "A million variables, covariance score, a cycle (RMSE)": (_million, "covariance"),
    "The globe, LETKF (RMSE)": (_globe, skda.EnsembleKalmanFilter, "linear"),
    "The globe, score filter, arctan (RMSE)": (_globe, skda.EnsembleScoreFilter, "arctan"),
    "A million particles, 100 rows (log-likelihood)": (_particles,),
    "10,000 series, Kalman filter, 200 rows (log-likelihood)": (_many_series,),
    "Training a prior on turbulence, 100 steps (validation loss)": (_training,),
    "40 variables, score filter, 100 rows (RMSE)": (_small,),
}


def _timed(run):
    """The lesser time of two calls, and the result: a number on the host, so the GPU is done."""
    laps = []
    for _ in range(2):
        start = time.perf_counter()
        result = run()
        laps.append(time.perf_counter() - start)
    return min(laps), result


def gpu():
    print(torch.cuda.get_device_name(), "and", torch.get_num_threads(), "CPU threads;", end=" ")
    print("torch", torch.__version__)
    header("problem (result)", "CPU, s", "GPU, s", "ratio", "CPU's result", "GPU's", "GPU, GB")
    for name, (build, *arguments) in PROBLEMS.items():
        torch.cuda.reset_peak_memory_stats()
        far, found = _timed(build("cuda", *arguments))
        near, expected = _timed(build("cpu", *arguments))
        times = (f"{value:.3g}" for value in (near, far, near / far))
        peak = torch.cuda.max_memory_allocated() / 1e9
        row(name, *times, f"{expected:.7g}", f"{found:.7g}", f"{peak:.2g}")


if __name__ == "__main__":
    main(gpu)
