"""The twin experiments that the benchmarks and the tests share."""

from dataclasses import dataclass

import numpy as np
import scipy.stats as st
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter
from sklearn.base import clone

import skda


@dataclass
class Twin:
    """A model, data with its truth, and how many cycles to leave unscored."""

    model: skda.StateSpaceModel
    data: xr.Dataset
    burn_in: int

    def parameter_errors(self, estimator):
        """The relative error of each parameter of a fitted estimator."""
        return [abs(v / self.data[f"true_{n}"].item() - 1) for n, v in estimator.params_.items()]

    def run(self, estimator):
        """RMSE and spread after the burn-in."""
        result = estimator.fit(self.data).analysis_.isel(time=slice(self.burn_in, None))
        return (
            float(skda.metrics.rmse(result["state"], self.data["truth"])),
            float(skda.metrics.spread(result["state_std"])),
        )


def _pointwise(function, noise_std):
    return skda.Sensor(skda.batched(lambda x, p: function(x)), noise_std=noise_std, pointwise=True)


# Operator, noise and the time between observations.
SENSORS = {
    "linear": (None, 1.0, 0.05),
    "arctan": (torch.atan, 0.05, 0.1),
    "cubic": (lambda x: x**3, 1.0, 0.1),
}
L40_ROWS = [
    "linear",
    "linear, half",
    "arctan",
    "arctan, half",
    "cubic",
    "arctan, shocks",
    "cubic, shocks",
]


def _lorenz96_twin(
    seed, size, dt, function, noise_std, gap, cycles, burn_in, every=1, shocks=False
):
    rng = np.random.default_rng(seed)

    def run(start, times):
        free = skda.systems.lorenz96(size, dt=dt, initial=skda.Gaussian(start))
        return free.simulate(times, random_state=0)["truth"].values

    start = run(rng.normal(2, 3, size), [10.0])[0]
    pieces, state, length = [], start, 30 if shocks else cycles
    for _ in range(0, cycles, length):
        pieces.append(run(state, gap * np.arange(1, length + 1)))
        state = pieces[-1][-1]
        if shocks:
            state += 0.4 * np.abs(state) * rng.standard_normal(size)
    truth = np.concatenate(pieces)[:cycles]
    clean = truth if function is None else function(torch.from_numpy(truth)).numpy()
    observed = clean + noise_std * rng.standard_normal(truth.shape)
    observed[:, np.arange(size) % every != 0] = np.nan
    dims = ("time", "component")
    data = xr.Dataset(
        {"truth": (dims, truth), "y": (dims, observed)},
        coords={"time": gap * np.arange(1, cycles + 1), "component": np.arange(size)},
    )
    sensor = _pointwise(function, noise_std) if function else skda.Sensor(noise_std=noise_std)
    model = skda.systems.lorenz96(
        size, dt=dt, sensors={"y": sensor}, initial=skda.Gaussian(start, std=1.0)
    )
    return Twin(model, data, burn_in)


def l40(row, seed, cycles=300, size=40):
    function, noise_std, gap = SENSORS[row.split(",")[0]]
    every, shocks = 2 if "half" in row else 1, "shocks" in row
    return _lorenz96_twin(seed, size, 0.05, function, noise_std, gap, cycles, 50, every, shocks)


def sakov96(seed):
    return _lorenz96_twin(seed, 40, 0.05, *SENSORS["linear"], cycles=1000, burn_in=400)


def sakov63(seed):
    model = skda.systems.lorenz63()
    return Twin(model, model.simulate(0.25 * np.arange(1, 1001), random_state=seed), 64)


def slow96(seed, cycles=500):
    return _lorenz96_twin(seed, 40, 0.05, None, 1.0, 0.6, cycles, burn_in=50)


def hard96(seed, cycles=500):
    return _lorenz96_twin(seed, 40, 0.05, None, 0.5**0.5, 0.4, cycles, burn_in=50, every=2)


def pendulum(seed):
    model = skda.systems.double_pendulum()
    return Twin(model, model.simulate(np.arange(1.0, 31), random_state=seed), 10)


def squared96(seed, size=40, cycles=100):
    """Only the squares are seen, and the noise often carries a variable across zero."""
    model = skda.systems.lorenz96(size, noise_std=2.0, sensors={"y": _pointwise(torch.square, 0.3)})
    return Twin(model, model.simulate(0.2 * np.arange(1, cycles + 1), random_state=seed), 10)


def flame(seed, cycles=200):
    """DAPPER's set-up of Kuramoto-Sivashinsky: all 128 cells are seen at every time unit."""
    model = skda.systems.kuramoto_sivashinsky()
    return Twin(model, model.simulate(np.arange(1.0, cycles + 1), random_state=seed), 50)


def quarter_flow(seed, size=32, cycles=30):
    """Kolmogorov flow, of which every second row and column is seen through arctan."""
    model = skda.systems.kolmogorov_flow(size, sensors={"seen": _pointwise(torch.atan, 0.1)})
    flows = skda.EnsembleKalmanFilter(model, n_members=41, random_state=seed)
    nothing = xr.full_like(model.initial.isel(member=0), np.nan).expand_dims(time=[6.0])
    flows = flows.fit(nothing).ensemble_
    free = clone(model).set_params(initial=skda.Gaussian(flows.isel(member=0, drop=True)))
    data = free.simulate(0.2 * np.arange(1, cycles + 1), random_state=seed)
    is_even = np.arange(size) % 2 == 0
    data["seen"] = data["seen"].where(is_even & is_even[:, None])
    return Twin(model.set_params(initial=flows.isel(member=slice(1, None))), data, cycles // 2)


def side_by_side(twins):
    """Several twins as one, over the dimension ``seed``, which is many times faster to run."""
    model, data = clone(twins[0].model), xr.concat([twin.data for twin in twins], "seed")
    like = data["truth"].isel(time=0, drop=True)
    mean = like.copy(data=[np.asarray(twin.model.initial.mean) for twin in twins])
    return Twin(model.set_params(independent="seed", initial__mean=mean), data, twins[0].burn_in)


def million(size, seed, cycles=150):
    twin = _lorenz96_twin(seed, size, 0.01, *SENSORS["arctan"], cycles, burn_in=cycles - 50)
    twin.model.set_params(initial=skda.Gaussian(np.zeros(size), std=1.0))
    return twin


def sparse96(case, seed, size=1000, cycles=150):
    """From a cold start: the members know the climate and nothing of the truth."""
    function, noise_std, every = (torch.atan, 0.05, 2) if case == "arctan" else (None, 0.1, 4)
    twin = _lorenz96_twin(seed, size, 0.01, function, noise_std, 0.2, cycles, 50, every)
    twin.model.set_params(initial=skda.Gaussian(np.full(size, 2.3), std=3.6))
    return twin


def united96(seed, size=200):
    """Half the variables, drawn anew at each step, are seen; a tenth of those through arctan."""
    rng = np.random.default_rng(seed)
    start = rng.normal(0, 2, size)
    model = skda.systems.lorenz96(
        size,
        advection=st.norm(8, 4),
        damping=st.norm(1, 4),
        forcing=st.norm(1, 4),
        noise_std=0.1,
        dt=0.02,
        scheme="euler",
        sensors={"plain": skda.Sensor(noise_std=0.05), "arctan": _pointwise(torch.atan, 0.05)},
        initial=skda.Gaussian(start),
    )
    true = {"advection": 2.0, "damping": 5.0, "forcing": 8.0}
    data = model.simulate(0.02 * np.arange(1, 51), random_state=seed, params=true)
    rank = rng.random((50, size)).argsort(1)
    data["arctan"] = data["arctan"].where(rank < size // 20)
    data["plain"] = data["plain"].where((rank >= size // 20) & (rank < size // 2))
    return Twin(model.set_params(initial=skda.Gaussian(start, std=0.5)), data, 25)


def fokker_planck(cutoff, seed):
    model = skda.systems.fokker_planck(b=st.norm(2, 4), delta=st.norm(10, 4), cutoff=cutoff)
    data = model.simulate(0.01 * np.arange(1, 101), seed, params={"b": 10.0, "delta": 2.0})
    return Twin(model, data, 50)


def sir(sensor_std, seed):
    """The paper's rates swapped, and 2% ill at first: its own values give no epidemic."""
    model = skda.systems.sir(
        beta=st.uniform(0, 5),
        gamma=st.uniform(0, 3),
        noise_std=0.005,
        scheme="euler",
        sensors={"y": skda.Sensor(noise_std=sensor_std)},
    )
    data = model.simulate(0.2 * np.arange(1, 101), seed, params={"beta": 2.0, "gamma": 0.5})
    return Twin(model, data, 0)


def chaotic_joint(row, seed):
    """An L40 row whose three parameters are unknown."""
    twin = l40(row, seed)
    priors = {
        "advection": st.norm(1.2, 0.3),
        "damping": st.norm(0.7, 0.3),
        "forcing": st.norm(6, 2),
    }
    twin.data.update({f"true_{name}": value for name, value in twin.model.params.items()})
    twin.model.set_params(params=priors)
    return twin


def covered(seed, make, n_times=40):
    """Whether 90% intervals hold the rates of an epidemic that were drawn from their priors."""
    model = skda.systems.sir(
        beta=st.uniform(1, 2),
        gamma=st.lognorm(0.4, scale=0.5),
        noise_std=0.003,
        dt=0.25,
        sensors={"ill": skda.Sensor(lambda x, p: x[1], noise_std=0.02)},
    )
    data = model.simulate(0.5 * np.arange(1, n_times + 1), random_state=seed)
    draws = make(model, random_state=seed).fit(data).sample_params(2000)
    low, high = draws.quantile([0.05, 0.95], "sample").values
    truth = np.array([data["true_beta"], data["true_gamma"]])
    return (low <= truth) & (truth <= high)


def rb63(seed, end=10.0, dt=0.001):
    """Lorenz-63 with noise, two variables seen, and all three parameters unknown."""
    model = skda.systems.lorenz63(
        sigma=st.uniform(5, 15),
        rho=st.uniform(18, 32),
        beta=st.uniform(1, 7),
        noise_std=1.0,
        dt=dt,
        scheme="euler",
        sensors={"y": skda.Sensor(skda.batched(lambda x, p: x[:, ::2]), noise_std=1.0)},
        initial=skda.Gaussian([-6.0, -5.0, 24.5]),
    )
    times = 0.05 * np.arange(1, round(end / 0.05) + 1)
    data = model.simulate(times, seed, params={"sigma": 10.0, "rho": 28.0, "beta": 8 / 3})
    model.set_params(initial=[st.uniform(-9, 6), st.uniform(-9, 6), st.uniform(20, 8)])
    return Twin(model, data, 0)


def sparse_smoothing(name, standardized=True):
    """Lorenz-63 or FitzHugh-Nagumo with one unknown parameter, and the time between its states.

    The first variable is read with an error of 0.05: of its spread if ``standardized``, and else
    in its own units. Runs start on the attractor.
    """
    if name == "lorenz63":
        dt, spread = 0.05, 8.0
        model = skda.systems.lorenz63(rho=st.norm(28, 4), dt=0.025)
    else:
        dt, spread = 0.4, 1.0
        model = skda.systems.fitzhugh_nagumo(a=st.uniform(0, 1))
    ode, (unknown,) = model.dynamics, [n for n, v in model.params.items() if hasattr(v, "rvs")]

    @skda.batched
    def step(x, p):
        for h in (dt / 2, dt / 2):
            k1 = ode.drift(x, p)
            k2 = ode.drift(x + h / 2 * k1, p)
            k3 = ode.drift(x + h / 2 * k2, p)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + ode.drift(x + h * k3, p))
        return x

    # The ODE of FitzHugh-Nagumo gets a trace of noise, without which particles cannot follow it.
    dynamics = skda.Map(step, noise_std=0.05**0.5 if name == "lorenz63" else 0.01, dt=dt)
    noise_std = 0.05 * spread if standardized else 0.05
    sensor = skda.Sensor(skda.batched(lambda x, p: x[:, 0]), noise_std=noise_std)
    wide = skda.Gaussian(
        model.initial.mean * 0 + [0, 0, 25][: len(model.initial.mean)], std=1.3 * spread
    )
    return (
        model.set_params(dynamics=dynamics, sensors={"y": sensor}, initial=wide, t0=None),
        dt,
        unknown,
    )


BURN_IN = 64


def sparse_case(name, seed, length=65, standardized=True):
    """One record, seen at every eighth state, after an unobserved burn-in."""
    model, dt, _ = sparse_smoothing(name, standardized)
    data = model.simulate(dt * np.arange(-BURN_IN, length), random_state=seed)
    rows = xr.DataArray(np.arange(-BURN_IN, length), dims="time")
    return data.assign(y=data["y"].where((rows >= 0) & (rows % 8 == 0)))


def _interrupted(model, times, every, jump, seed):
    """A simulation whose truth jumps, unknown to the model, after each run of ``every`` times."""
    rng, pieces, free = np.random.default_rng(seed), [], clone(model)
    for start in range(0, len(times), every):
        pieces.append(free.simulate(times[start : start + every], rng))
        last = pieces[-1]["truth"][-1]
        free.set_params(initial=skda.Gaussian(jump(last.values, rng)), t0=last["time"].item())
    return Twin(model, xr.concat(pieces, "time"), 0)


def switching_well(seed):
    model = skda.systems.double_well(noise_std=0.2)
    return _interrupted(model, 0.1 * np.arange(1, 41), 10, lambda x, rng: -x, seed)


def bearing(seed):
    model = skda.systems.bearing_only()
    return Twin(model, model.simulate(0.05 * np.arange(1, 41), seed), 0)


def cubic96(size, seed):
    model = skda.systems.lorenz96(
        size, noise_std=0.3, sensors={"y": _pointwise(lambda x: x**3, 1.0)}
    )

    def shock(x, rng):
        return x + 0.4 * np.abs(x) * rng.standard_normal(size)

    return _interrupted(model, 0.05 * np.arange(1, 41), 15, shock, seed)


def volatility():
    """The stochastic-volatility model, with the constants that the peer's benchmark uses."""
    sensor = skda.Sensor(
        log_prob=skda.batched(
            lambda y, x, p: -0.5 * (x + y**2 * torch.exp(-x) + np.log(2 * np.pi))
        ),
        sampler=lambda x, p, rng: rng.normal(0, np.exp(x / 2)),
    )
    dynamics = skda.Map(skda.batched(lambda x, p: 0.95 * x - 0.05), noise_std=0.2)
    return skda.StateSpaceModel(
        dynamics, sensor, skda.Gaussian([-1.0], std=0.2 / (1 - 0.95**2) ** 0.5)
    )


def trend():
    """A level and its slope, of which the level is seen."""
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.stack([x[0] + x[1], x[1]]), noise_std=[1.0, 0.1]),
        skda.Sensor(lambda x, p: x[0], noise_std=1.0),
        skda.Gaussian([0.0, 0.0], std=1.0),
    )


def globe(n_fields=20, n_seen=5000, spacing=1.0, sensor="linear", n_members=30, seed=0):
    """Smooth random fields on a global grid, of which the first is seen at scattered cells.

    The members are the model's ``initial``, so that ``fit`` makes one analysis.
    """
    rng = np.random.default_rng(seed)
    lat, lon = np.arange(-80 + spacing / 2, 80, spacing), np.arange(0, 360, spacing)

    def smooth(count):
        white = rng.standard_normal((count, len(lat), len(lon)))
        fields = gaussian_filter(white, 4 / spacing, mode=("reflect", "wrap"), axes=(1, 2))
        return fields / fields.std()

    members = np.empty((n_members, n_fields, len(lat), len(lon)))
    for field in range(n_fields):
        members[:, field] = smooth(n_members)
    coords = {"field": [f"field {k}" for k in range(n_fields)], "lat": lat, "lon": lon}
    initial = xr.DataArray(members, coords, ("member", *coords))
    truth = initial[0, :1].copy(data=smooth(1))
    seen, values = rng.choice(truth.size, n_seen, replace=False), np.full(truth.size, np.nan)
    clean = truth.values.flat[seen]
    values[seen] = (clean if sensor == "linear" else np.arctan(clean)) + rng.normal(0, 0.3, n_seen)
    data = xr.Dataset({"truth": truth, "y": truth.copy(data=values.reshape(truth.shape))})
    instrument = skda.Sensor(noise_std=0.3) if sensor == "linear" else _pointwise(torch.atan, 0.3)
    return Twin(skda.StateSpaceModel(None, instrument, initial), data, 0)
