"""The model that every estimator takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from skda._random import RandomState
from skda.model._declarations import SDE, Component, Map, snapshot
from skda.model._sensors import Sensor, Stations
from skda.model._simulation import simulate

_KEYED = ("sensors", "params", "units")


class StateSpaceModel(Component):
    """Dynamics, sensors and a first state: written once, accepted by every estimator it suits.

    Parameters
    ----------
    dynamics : Map, SDE or None
        None serves for ``analyze``, for the data of a single time, and beside a trained prior.
    sensors : dict of str to Sensor or Stations
        Each reads the data variable of its key. A lone sensor gets the key ``"y"``.
    initial : Gaussian, ensemble over ``member``, list of scipy distributions, or callable
        The state at ``t0``. With a Dataset, here or as the mean, functions get and return a dict.
        ``initial(p, rng)`` draws one state, as an array or as such a dict.
    params : dict, optional
        What functions find in ``p``. A number or an array is known. A ``scipy.stats``
        distribution is unknown, with that prior. A :class:`Covariate` is a known function of time.
    t0 : number or date, optional
        When ``initial`` holds. By default, at the first row of data.
    time_unit : str or timedelta, optional
        The calendar length of one unit of model time, such as ``"1D"``. Needed with dates, unless
        the dynamics take one step for each row.
    periodic : bool or dimension names, default=False
        Which dimensions wrap around. Longitude always does.
    inputs : sequence of str, default=()
        Data variables, such as forcing or controls, that functions find in ``p``. A row's value
        holds over the gap that ends at that row. Over a dimension ``member``, they are an ensemble.
    bounds : (low, high), optional
        Numbers, arrays or None. States are clipped to them after every step and every update, and
        no function is called outside them. For a Dataset, a dict may give a pair for each variable.
    angles : dict, optional
        The entries of the state that wrap around, by variable, by label or by position along its
        first dimension, each with its period or its range: ``{"heading": 360}`` or
        ``{2: (-np.pi, np.pi)}``. A period or a range alone makes every entry an angle.
    independent : str or sequence of str, optional
        The dimensions, or columns of a long table, that tell separate series apart. The functions
        are written for one series. ``initial``, known parameters, inputs and a sensor's
        ``noise_std`` may vary along them, and each series has its own unknown parameters.
    accumulators : sequence or dict, default=()
        The entries of the state, named as for ``angles``, that start from zero after each report
        of a sensor that reads them. A dict gives each its rule: ``"report"``; ``"row"``, for after
        every row; or a fixed period of model time from ``t0``, as in ``{"new": 7}``.
    units : dict, optional
        The units in which the functions take an input or give a sensor's values, as in
        ``{"dose": "mg"}``. Data that states others is converted. By default they are those of the
        state, for a sensor that reads it directly, and else those of the first data.

    Examples
    --------
    >>> import skda
    >>> model = skda.StateSpaceModel(
    ...     dynamics=skda.Map(lambda x, p: p["memory"] * x, noise_std=1.0),
    ...     sensors={"gauge": skda.Sensor(noise_std=0.5)},
    ...     initial=skda.Gaussian([0.0, 0.0], std=2.0),
    ...     params={"memory": 0.9},
    ... )
    >>> model.simulate(range(5), random_state=0)["gauge"].shape
    (5, 2)
    >>> model.set_params(sensors__gauge__noise_std=0.1, params__memory=0.5).params
    {'memory': 0.5}
    """

    # Also for a subclass whose __init__ does not set them.
    angles: Any = None
    independent: str | Sequence[str] | None = None
    accumulators: Sequence[str | int] | Mapping[Any, str | float] = ()
    units: Mapping[str, str] | None = None

    def __init__(
        self,
        dynamics: Map | SDE | None,
        sensors: Mapping[str, Sensor | Stations] | Sensor | Stations,
        initial: Any,
        params: Mapping[str, Any] | None = None,
        t0: Any = None,
        time_unit: Any = None,
        periodic: bool | str | Sequence[str] = False,
        inputs: Sequence[str] = (),
        *,
        bounds: tuple[Any, Any] | Mapping[str, tuple[Any, Any]] | None = None,
        angles: Any = None,
        independent: str | Sequence[str] | None = None,
        accumulators: Sequence[str | int] | Mapping[Any, str | float] = (),
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.dynamics = dynamics
        self.sensors = sensors
        self.initial = initial
        self.params = params
        self.t0 = t0
        self.time_unit = time_unit
        self.periodic = periodic
        self.inputs = inputs
        self.bounds = bounds
        self.angles = angles
        self.independent = independent
        self.accumulators = accumulators
        self.units = units

    def simulate(
        self, times: Any, random_state: RandomState = None, params: Mapping[str, Any] | None = None
    ) -> xr.Dataset:
        """Draw a true trajectory and observations of it.

        Parameters
        ----------
        times : array of numbers or dates, or Dataset
            Pass a Dataset over ``time`` to supply inputs, errors that a sensor names, or the
            labels of independent series.
        random_state : int, RandomState or Generator, optional
        params : dict, optional
            Values to use in place of the model's. Other unknown parameters are drawn.

        Returns
        -------
        Dataset
            ``truth`` and one variable for each sensor, ready for ``fit``. The value of each
            unknown parameter is in ``true_<name>``, and so is each variable of a Dataset state.
        """
        return simulate(self, times, random_state, params or {})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments; if ``deep``, also such as ``sensors__gauge__noise_std``."""
        found = super().get_params(deep)
        for argument in _KEYED if deep else ():
            entries = getattr(self, argument)
            for key, entry in entries.items() if isinstance(entries, Mapping) else ():
                found[f"{argument}__{key}"] = entry
                inner = entry.get_params() if isinstance(entry, Component) else {}
                found.update({f"{argument}__{key}__{name}": v for name, v in inner.items()})
        return found

    def set_params(self, **params: Any) -> "StateSpaceModel":
        """Set any argument that ``get_params`` lists."""
        plain = {name: params.pop(name) for name in list(params) if "__" not in name}
        super().set_params(**plain)
        for path in sorted(params, key=len):
            argument, _, rest = path.partition("__")
            entries = getattr(self, argument, None) or {}
            if argument not in _KEYED or isinstance(entries, Component):
                continue
            key, _, inner = rest.partition("__")
            if key not in entries:
                raise ValueError(f"Cannot set {path!r}: {argument} holds {list(entries)}.")
            value = params.pop(path)
            # A new dict, since other models may share the old one.
            entry = snapshot(entries[key]).set_params(**{inner: value}) if inner else value
            setattr(self, argument, {**entries, key: entry})
        return super().set_params(**params)
