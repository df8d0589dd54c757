"""Data as named arrays over rows of time, and what a model expects of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from skda.labels._array import LabelledArray
from skda.labels._grid import Grid


@dataclass(frozen=True)
class Record:
    """Rows of data. An array with a single row holds for all of them."""

    arrays: Mapping[str, LabelledArray]
    n_rows: int
    times: np.ndarray | None = None
    # An unnamed integer index may only count the rows.
    maybe_row_numbers: bool = False
    # What numeric times say that they count.
    time_units: str | None = None
    # Which series have a row at each time, unless all that the arrays hold do.
    present: LabelledArray | None = None


@dataclass(frozen=True)
class Expected:
    """What the model wants from the data.

    Attributes
    ----------
    shapes
        For each sensor, the shape of one row where it is known already.
    others
        Inputs and error variables.
    spatial
        The state's dimensions, which are never time.
    likely_widths
        For sensors whose shape is not known yet, how many values they seem to give.
    series, known_series
        The dimensions that tell independent series apart, and their labels so far.
    one_row
        How to take a vector that could be one time or a record: as one time, or with an error.
    """

    shapes: Mapping[str, tuple[int, ...] | None]
    others: tuple[str, ...] = ()
    spatial: tuple[str, ...] = ()
    one_row: bool = False
    estimator: str = "the estimator"
    likely_widths: Mapping[str, int] = field(default_factory=dict)
    series: tuple[str, ...] = ()
    known_series: Grid | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.shapes, *self.others)

    def lone_sensor(self, what: str) -> str:
        if len(self.shapes) != 1:
            raise ValueError(
                f"X is {what}, which does not say which of the sensors {list(self.shapes)} it "
                "belongs to. Pass a Dataset, a DataFrame or a dict with those names."
            )
        return next(iter(self.shapes))
