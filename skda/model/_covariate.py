"""How a user declares a known function of time."""

from typing import Any

from skda.model._component import Component


class Covariate(Component):
    """A known function of time, for ``params``. Functions get its value at each model step.

    It has a time axis of its own, which must cover the record and any forecast.

    Parameters
    ----------
    series : Series, DataFrame or DataArray
        Over time, in numbers or dates like the data's. A DataFrame gives a vector. A DataArray may
        also have dimensions of the state, and those of independent series.
    interpolation : {"linear", "previous"}, default="linear"
        With ``"previous"``, a value holds until the next, and the last one for good. After the
        first time, a series may then have NaN at the times that only other series have.

    Examples
    --------
    >>> import pandas as pd, skda
    >>> model = skda.StateSpaceModel(
    ...     skda.SDE(lambda x, p: p["speed"], dt=0.1),
    ...     skda.Sensor(noise_std=1.0),
    ...     skda.Gaussian([0.0]),
    ...     params={"speed": skda.Covariate(pd.Series([0.0, 20.0], index=[0, 10]))},
    ... )
    >>> model.simulate([0, 1, 2, 3])["truth"].values.ravel().round(6)
    array([0., 1., 4., 9.])
    """

    def __init__(self, series: Any, interpolation: str = "linear") -> None:
        self.series = series
        self.interpolation = interpolation
