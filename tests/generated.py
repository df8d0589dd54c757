"""Generated models and records, each of which can be written down in many equivalent ways."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
import scipy.stats as st
import xarray as xr

import skda

START = pd.Timestamp("2024-03-01")
KINDS = ("gauges", "tanks", "line")


def days(numbers):
    return (START + pd.to_timedelta(numbers, "D")).as_unit("ns")


def tendency(x, p):
    """In plain arithmetic, so that it serves torch and NumPy alike."""
    z = (x - p["origin"]) / p["scale"]
    forcing = p["push"] / p["push_scale"] + p.get("wind", 0) + p.get("dose", 0) / p["dose_scale"]
    rate = p["mixing"] @ z + p["bend"] * z / (1 + z**2) + p["gain"] * forcing
    return rate * p["scale"] / p["day"]


def stepped(x, p):
    return x + tendency(x, p) * p["day"]


def gauge(name):
    def operator(x, p):
        z = (x - p["origin"]) / p["scale"]
        reading = (p[f"{name}_weights"] * (z + p["bend"] * z / (1 + z**2))).sum()
        return p["gauge_origin"] + p["gauge_scale"] * reading

    return operator


@dataclass(frozen=True)
class Case:
    """A model and its record, drawn from a seed.

    Parameters
    ----------
    kind
        ``"gauges"`` reads named tanks through two nonlinear operators. ``"tanks"`` is linear, and
        reads them directly. ``"line"`` has cells along an axis, read by stations.
    scheme
        ``"map"``, ``"row"`` for a map that counts rows, or the scheme of an SDE.
    learns, is_driven, is_patchy
        Whether a parameter is unknown; whether there are an input and a covariate; and whether a
        row may lack some of its values.
    is_linear, is_precise
        Whether every kind is so; and whether the tanks' sensor has less noise than their dynamics.
    shuffles
        Lists the parameters, the noise levels and the covariate's times in another order.
    permutes
        Lists the state's entries and the sensors in another order.
    rescales
        Gives the state, the gauges, the unknown, the input, time and space other scales or origins.
    """

    kind: str
    seed: int
    scheme: str = "map"
    learns: bool = False
    is_driven: bool = True
    is_patchy: bool = True
    is_linear: bool = False
    is_precise: bool = False
    n_rows: int = 8
    shuffles: bool = False
    permutes: bool = False
    rescales: bool = False
    is_black_box: bool = False

    def rng(self, purpose):
        return np.random.default_rng([self.seed, KINDS.index(self.kind), *purpose.encode()])

    @property
    def dim(self):
        return "x" if self.kind == "line" else "tank"

    @cached_property
    def labels(self):
        """In the order of the plain case, to which all results are brought back."""
        size = self.rng("size").integers(3, 5)
        if self.kind == "line":
            return self.along(10.0 * np.arange(size + 2))
        return np.array(["upper", "lower", "east", "basin"][:size])

    @cached_property
    def order(self):
        order = np.arange(len(self.labels))
        return order if not self.permutes else order[::-1] if self.dim == "x" else np.roll(order, 1)

    def along(self, positions):
        return 4096 * positions - 7e5 if self.rescales else positions

    def factor(self, purpose, size=()):
        return 10 ** self.rng(purpose).uniform(-9, 9, size) if self.rescales else np.ones(size)[()]

    @cached_property
    def scale(self):
        """Cells that stations interpolate between share theirs."""
        size = len(self.labels)
        return self.factor("scale", () if self.kind == "line" else size) * np.ones(size)

    @property
    def origin(self):
        return 300 * self.rescales * self.scale

    @property
    def gauge_scale(self):
        return self.factor("gauge")

    def labelled(self, values, is_state=False):
        array = xr.DataArray(values, {self.dim: self.labels})
        if self.kind == "line":
            array["x"].attrs["units"] = "km"
        return array[self.order[::-1] if self.shuffles and not is_state else self.order]

    def model(self, **options):
        rng, size, day = self.rng("model"), len(self.labels), 24 if self.rescales else 1
        noise = self.labelled(rng.uniform(0.3, 0.6, size) * self.scale / (day**0.5))
        mean = self.labelled(rng.normal(size=size) * self.scale + self.origin, is_state=True)
        wrap = skda.black_box if self.is_black_box else lambda function: function
        if self.scheme in ("map", "row"):
            dt = "row" if self.scheme == "row" else day
            dynamics = skda.Map(wrap(stepped), noise * day**0.5, dt=dt)
        else:
            dynamics = skda.SDE(wrap(tendency), noise, dt=day, scheme=self.scheme)
        if self.kind == "line":
            spread = {"cov": skda.SpatialCovariance(self.scale[0], self.along(15) - self.along(0))}
        else:
            spread = {"std": self.labelled(self.scale)}
        initial = skda.Gaussian(mean.assign_attrs(units="K"), **spread)
        return skda.StateSpaceModel(
            dynamics,
            self._sensors(),
            initial,
            self._params(day),
            t0=START,
            time_unit="1h" if self.rescales else "1D",
            inputs=["dose"] * self.is_driven,
        ).set_params(**options)

    def _params(self, day):
        rng, size, push = self.rng("params"), len(self.labels), self.factor("push")
        mixing = rng.uniform(-0.1, 0.1, (size, size)) - 0.3 * np.eye(size)
        params = {
            "mixing": mixing[np.ix_(self.order, self.order)],
            "bend": 0.0 if self.kind == "tanks" or self.is_linear else 0.2,
            "gain": self.labelled(rng.uniform(0.5, 1, size)),
            "near_weights": self.labelled(rng.uniform(0, 1, size)),
            "far_weights": self.labelled(rng.uniform(-1, 1, size)),
            "push": st.norm(0.1 * push, 0.2 * push) if self.learns else 0.2 * push,
            "push_scale": push,
            "dose_scale": self.factor("dose"),
            "scale": self.labelled(self.scale),
            "origin": self.labelled(self.origin),
            "gauge_scale": self.gauge_scale,
            "gauge_origin": 300 * self.rescales * self.gauge_scale,
            "day": day,
        }
        if self.is_driven:
            knots = 5 * np.arange(self.n_rows + 3)
            wind = pd.Series(self.rng("wind").normal(0, 0.3, len(knots)), days(knots))
            params["wind"] = skda.Covariate(wind.iloc[::-1] if self.shuffles else wind)
        return dict(reversed(params.items())) if self.shuffles else params

    def _sensors(self):
        if self.kind == "gauges":
            names = ("far", "near") if self.permutes else ("near", "far")
            return {name: skda.Sensor(gauge(name), 0.8 * self.gauge_scale) for name in names}
        if self.kind == "line":
            return {"buoy": skda.Stations(noise_std=0.8 * self.scale[0])}
        noise = self.rng("sensors").uniform(0.6, 1, len(self.labels))
        noise = noise / 4 if self.is_precise else noise
        return {"level": skda.Sensor(noise_std=self.labelled(noise * self.scale))}

    def _plain_record(self):
        """With two more rows, to forecast. Uneven, with gaps, and with rows that hold nothing."""
        rng, n = self.rng("record"), self.n_rows + 2
        times = xr.Dataset(coords={"time": days(rng.integers(1, 3, n).cumsum())})
        is_empty = np.arange(n) % 4 == 2
        if self.is_driven:  # an empty row does not even bring a new input
            times["dose"] = "time", rng.choice([0.0, 1, -1.5], n + 1)[np.arange(n) + is_empty]
        model = self.model()
        if self.kind == "line":
            model.set_params(sensors__buoy__coords={"x": np.sort(rng.uniform(0, 40, 3))})
        drawn = model.simulate(times, random_state=self.seed).drop_vars("truth")
        drawn = drawn if self.kind == "tanks" else drawn.drop_dims(self.dim)
        if self.kind == "line":
            drawn = drawn.rename(buoy_station="station", buoy_x="x")
            drawn = drawn.assign_coords(station=["p", "q", "r"])
        for name in model.sensors:
            kept = rng.random(drawn[name].shape) < (0.8 if self.is_patchy else 1)
            kept[[0, self.n_rows - 1, 4]] = True
            kept[is_empty] = False
            drawn[name] = drawn[name].where(kept)
        return drawn

    @cached_property
    def _record(self):
        shared = {name: getattr(self, name) for name in ("is_driven", "is_patchy", "n_rows")}
        data = _drawn_once(Case(self.kind, self.seed, self.scheme, **shared)).copy(deep=True)
        if self.kind == "line":
            data = data.assign_coords(x=self.along(data["x"]).assign_attrs(units="km"))
        for name in data:
            scale, origin = self.units_of(name)
            units = {"dose": "mg", "near": "m", "far": "m"}.get(name, "K")
            data[name] = (data[name] * scale + origin).assign_attrs(units=units)
        return data

    @property
    def record(self):
        return self._record.isel(time=slice(self.n_rows))

    @property
    def empty_times(self):
        return self.record["time"].values[2::4]

    @property
    def future(self):
        return self._record[["time", *["dose"] * self.is_driven]].isel(time=slice(-2, None))

    def ensemble(self, n):
        white = self.rng("ensemble").normal(size=(n, len(self.labels)))
        members = self.labelled(0 * self.scale, is_state=True).expand_dims(member=n)
        values = (white * self.scale + self.origin)[:, self.order]
        return members.copy(data=values).assign_attrs(units="K")

    def units_of(self, name):
        """The scale and the origin of the state, a variable of the record, or the unknown."""
        if name in ("state", "level"):
            return xr.Variable(self.dim, self.scale), xr.Variable(self.dim, self.origin)
        scale = {"buoy": self.scale[0], "dose": self.factor("dose"), "push": self.factor("push")}
        scale = scale.get(name, self.gauge_scale)
        return scale, 0 if name in ("dose", "push") else 300 * self.rescales * scale

    def plain(self, array, name, is_spread=False):
        """A result, in the order and on the scale of the plain case."""
        scale, origin = self.units_of(name)
        if self.dim in array.dims:
            array = array.sel({self.dim: self.labels})
        values = (array.variable if is_spread else array.variable - origin) / scale
        return xr.DataArray(values, {"time": array["time"].values} if "time" in array.dims else {})

    def log_jacobian(self, data):
        """What the scales take from the log density of these rows; and their number of values."""
        seen = {name: data[name].notnull() for name in data if name != "dose"}
        logs = sum((flags * np.log(self.units_of(name)[0])).sum() for name, flags in seen.items())
        return float(logs), int(sum(flags.sum() for flags in seen.values()))

    def but(self, **changes):
        return replace(self, **changes)


_drawn_once = cache(Case._plain_record)
