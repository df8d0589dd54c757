"""Ensembles on grids as users have them, and a plain NumPy LETKF to hold the analyses against."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import skda

EXACT = {"inflation": 1.0, "random_state": 0}


def taper(distance, radius):
    """Equation 4.10 of Gaspari and Cohn (1999), which reaches zero at ``radius``."""
    z = np.maximum(2 * np.abs(distance) / radius, 1e-300)
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    far = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0))


def km(lat, lon, other_lat, other_lon):
    a, b, turn = np.radians(lat), np.radians(other_lat), np.radians(lon - other_lon)
    haversine = np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(turn / 2) ** 2
    return 2 * 6371.0 * np.arcsin(haversine**0.5)


def letkf(members, predicted, values, std, weights):
    """Hunt et al. (2007), a cell at a time. ``weights`` is ``(cells, values)``."""
    n, result = len(members), np.array(members, float).reshape(len(members), -1)
    anomalies = (predicted - predicted.mean(0)) / std
    innovation = (values - predicted.mean(0)) / std
    for cell, own in enumerate(weights):
        scales, axes = np.linalg.eigh((n - 1) * np.eye(n) + (anomalies * own) @ anomalies.T)
        shift = (axes / scales) @ axes.T @ (anomalies * own) @ innovation
        root = (axes * np.sqrt((n - 1) / scales)) @ axes.T
        mean = result[:, cell].mean()
        result[:, cell] = mean + (root + shift) @ (result[:, cell] - mean)
    return result.reshape(np.shape(members))


def labels(field, name):
    """A coordinate's value at each cell of one member."""
    first = field.isel(member=0)
    return first[name].broadcast_like(first).transpose(*first.dims).values.ravel()


def smooth(shape, seed=0, width=1.5):
    """Members first, with a standard deviation of one."""
    white = np.random.default_rng(seed).standard_normal(shape)
    fields = gaussian_filter(white, [0] + [width] * (len(shape) - 1), mode="wrap")
    return fields / fields.std()


def basin(n_lat=8, n_lon=14, n_members=10, seed=0):
    """Across the date line, with a coast and a sloping floor."""
    coords = {
        "depth": ("depth", [0.0, 40, 120, 600], {"units": "m", "positive": "down"}),
        "lat": np.linspace(30, 60, n_lat),
        "lon": (np.linspace(150, 215, n_lon) + 180) % 360 - 180,
    }
    values = smooth((n_members, 4, n_lat, n_lon), seed)
    values[:, :, :2, :3] = values[:, 3, :, :5] = np.nan
    members = xr.DataArray(values, coords, ("member", *coords), "temp", {"units": "K"})
    return members.assign_coords(member=[f"run {k}" for k in range(n_members)])


def sea(*size, **options):
    """Temperature in depth, and the height of the surface with a mask of its own."""
    temp = basin(*size, **options)
    height = (0.1 * temp.isel(depth=1, drop=True)).assign_attrs(units="m")
    height[:, -1] = np.nan
    return xr.Dataset({"temp": temp, "height": height})


def scattered(members, share=0.1, seed=0):
    """Values at some of the cells."""
    rng, first = np.random.default_rng(seed), members.isel(member=0, drop=True)
    values = first.copy(data=rng.standard_normal(first.shape)).rename(None)
    return values.where(first.notnull() & (rng.random(first.shape) < share))


def weights_between(field, seen_on, seen, radius, depth=np.inf):
    """From each cell of a field to the ``seen`` cells of another. A map lies at the surface."""

    def depths(own):
        return labels(own, "depth") if "depth" in own.coords else 0 * labels(own, "lat")

    here = (labels(field, name)[:, None] for name in ("lat", "lon"))
    distance = km(*here, *(labels(seen_on, name)[seen] for name in ("lat", "lon")))
    return taper(distance, radius) * taper(depths(field)[:, None] - depths(seen_on)[seen], depth)


def expected_analysis(field, y, std, radius, depth=np.inf, seen_on=None, regulated=False):
    seen_on = field if seen_on is None else seen_on
    seen = y.notnull().values.ravel()
    predicted = seen_on.values.reshape(len(seen_on), -1)[:, seen]
    weights = weights_between(field, seen_on, seen, radius, depth)
    if regulated:
        weights /= 1 + (1 - weights) ** 2 * predicted.var(0, ddof=1) / std**2
    return letkf(field.values, predicted, y.values.ravel()[seen], std, weights)


def offline(initial, sensors=None, **options):
    return skda.StateSpaceModel(None, sensors or skda.Sensor(noise_std=0.3), initial, **options)


def stay(x, p):
    return x
