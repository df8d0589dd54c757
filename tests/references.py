"""Independent truth for the tests, in plain NumPy, and the small models that go with it."""

import numpy as np
import scipy.stats as st
import xarray as xr

import skda

TRANSITION = np.array([[0.9, 0.3, 0.0], [-0.3, 0.8, 0.1], [0.0, 0.2, 0.7]])
MODEL_COV = np.array([[0.3, 0.1, 0.05], [0.1, 0.2, 0.1], [0.05, 0.1, 0.4]])
OPERATOR = np.array([[1.0, 0.0, 0.0], [0.5, 1.0, 0.0]])
SENSOR_COV = np.array([[0.2, 0.08], [0.08, 0.3]])
FIRST_MEAN = np.array([1.0, -1.0, 0.5])


def linear_model():
    """Three correlated states, of which the last is never observed."""
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: TRANSITION @ x, noise_cov=MODEL_COV),
        {"y": skda.Sensor(lambda x, p: OPERATOR @ x, noise_cov=SENSOR_COV)},
        skda.Gaussian(FIRST_MEAN, std=1.0),
    )


def linear_data(n=12, seed=0):
    y = linear_model().simulate(range(n), random_state=seed)["y"].copy()
    y[3, 0] = y[5] = np.nan
    return y


def joint_posterior(y):
    """Means and covariances of all states given all of y, and log p(y), with no recursion."""
    n = len(y)
    power = [np.linalg.matrix_power(TRANSITION, k) for k in range(n)]
    mixing = np.block([[power[i - j] * (i >= j) for j in range(n)] for i in range(n)])
    sources = np.kron(np.eye(n), MODEL_COV)
    sources[:3, :3] = np.eye(3)
    mean, cov = np.concatenate([p @ FIRST_MEAN for p in power]), mixing @ sources @ mixing.T
    values = np.asarray(y).ravel()
    seen = ~np.isnan(values)
    operator = np.kron(np.eye(n), OPERATOR)[seen]
    total = operator @ cov @ operator.T + np.kron(np.eye(n), SENSOR_COV)[np.ix_(seen, seen)]
    gain = cov @ operator.T @ np.linalg.inv(total)
    evidence = st.multivariate_normal(operator @ mean, total).logpdf(values[seen])
    mean, cov = mean + gain @ (values[seen] - operator @ mean), cov - gain @ operator @ cov
    blocks = np.array([cov[3 * k : 3 * k + 3, 3 * k : 3 * k + 3] for k in range(n)])
    return mean.reshape(n, 3), blocks, evidence


def grid_filter(grid, prior, transition, likelihoods):
    """Means, standard deviations and log p(y) of a scalar state; the prior holds at row 0."""
    weights, moments, evidence = prior / prior.sum(), [], 0.0
    for row, likelihood in enumerate(likelihoods):
        if row:
            weights = weights @ (transition / transition.sum(1, keepdims=True))
        evidence += np.log(weights @ likelihood)
        weights = weights * likelihood / (weights @ likelihood)
        moments.append((weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)))
    return *np.transpose(moments), evidence


def nile():
    from statsmodels.datasets import nile

    table = nile.load_pandas().data
    model = skda.StateSpaceModel(
        skda.Map(stay, noise_std=1469.1**0.5),
        {"volume": skda.Sensor(noise_std=15099**0.5)},
        skda.Gaussian([0.0], std=1e7**0.5),
    )
    return model, table.set_index(table["year"].astype(int))["volume"]


def stay(x, p):
    return x


def random_walk(noise_std=0.5, sensor=None, **options):
    return skda.StateSpaceModel(
        skda.Map(stay, noise_std=noise_std),
        {"y": sensor or skda.Sensor(noise_std=1.0)},
        skda.Gaussian([0.0, 0.0], std=1.0),
        **options,
    )


def ocean():
    """A small masked field across the date line, and half-observed days of it."""
    coords = {"lat": [-4.0, -2.0, 0.0, 2.0], "lon": [174.0, 177.0, 180.0, 183.0, 186.0]}
    mean = xr.DataArray(np.zeros((4, 5)), coords, attrs={"units": "K"})
    mean[0, :2] = np.nan
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.8 * x, noise_cov=skda.SpatialCovariance(0.5, 400.0), dt=1),
        {"sst": skda.Sensor(noise_std=0.3)},
        skda.Gaussian(mean, std=1.0),
        time_unit="1D",
    )
    data = model.simulate(xr.date_range("2020-01-01", periods=6), random_state=0)
    data["sst"] = data["sst"].where(np.random.default_rng(0).random(data["sst"].shape) < 0.5)
    return model, data


def small_run():
    """The model and the data of the stored checkpoints, which must not change."""
    values = [[0.1, -0.2], [0.5, 0.1], [0.3, 0.6], [0.9, 0.4], [1.2, 0.7]]
    y = xr.DataArray(values, {"time": np.arange(5), "component": [0, 1]}, name="y")
    return random_walk(sensor=skda.Sensor(noise_std=0.2)), y


def normal_sample(**params):
    """Independent draws of N(mean, std^2), whose likelihood has closed forms."""
    return skda.StateSpaceModel(
        skda.Map(stay),
        {"y": skda.Sensor(lambda x, p: x + p["mean"], noise_std=lambda x, p: p["std"])},
        skda.Gaussian([0.0]),
        params={"mean": st.norm(0, 3), "std": st.expon(scale=2)} | params,
    )


def memory(prior, n=30):
    """A noisy autoregression, a record of it, and its log-likelihood as a function of ``a``."""
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["a"] * x, noise_std=1.0),
        {"y": skda.Sensor(noise_std=1.0)},
        skda.Gaussian([0.0], std=1.0),
        params={"a": prior},
    )
    y = model.simulate(range(n), random_state=1, params={"a": 0.7})["y"].values.ravel()

    def log_likelihood(a):
        mixing = np.tril(a ** np.abs(np.subtract.outer(range(n), range(n))))
        return st.multivariate_normal(np.zeros(n), mixing @ mixing.T + np.eye(n)).logpdf(y)

    return model, y, np.vectorize(log_likelihood)


def pushed(drift, noise_std=0.5):
    """A speed as a parameter, and the same as a part of the state."""
    sensor, speed = skda.Sensor(lambda x, p: x[0], noise_std=0.5), st.norm()
    unknown = skda.StateSpaceModel(
        skda.Map(lambda x, p: x + p["speed"], noise_std),
        sensor,
        skda.Gaussian([0.0], std=1.0),
        {"speed": skda.RandomWalk(speed, drift) if drift else speed},
    )
    noise = np.diag([noise_std or 0, 0]) ** 2 + drift**2
    step = skda.Map(lambda x, p: [x[0] + x[1], x[1]], noise_cov=noise)
    return unknown, skda.StateSpaceModel(step, sensor, skda.Gaussian([0.0, 0.0], std=1.0))
