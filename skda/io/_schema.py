"""The keys under which objects are stored, as plain dicts. ``docs/checkpoints.md`` explains each.

A key outlives the name of its class and of its attribute. A key that a file lacks takes the
attribute's default, so one can be added with no new version of the format. The filters declare the
keys of their beliefs beside those; here are the ones for labels and data.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from skda.data._arrays import Coordinate, LabelledArray
from skda.data._estimates import Estimate, EstimateBlock
from skda.data._grid import Grid
from skda.data._record import Record, Table
from skda.data._timeline import Timeline
from skda.data._variables import Variables

_ESTIMATES = "label state state_std params params_std diagnostics outliers quantiles"
# As ``Observation.detached`` gives one.
_READING = "values index shares std decorrelation log_norm stations period seen exact"


class Schema:
    """Turns objects of one class into dicts, and back. Tuples and lists of them go item by item.

    Parameters
    ----------
    cls : type
        It takes the attributes as keyword arguments.
    keys : str
        Those whose values are stored as they are. ``key=attribute`` is for names that differ.
    **parts : Schema or ByName
        Those whose values have keys of their own.
    """

    def __init__(self, cls: type, keys: str, /, **parts: "Schema | ByName") -> None:
        self.cls, self.parts, self.variants = cls, parts, dict[str, Schema]()
        pairs = (key.partition("=") for key in keys.split())
        self.attributes = {key: key for key in parts} | {key: own or key for key, _, own in pairs}

    def extended(self, cls: type, keys: str, /, **parts: "Schema | ByName") -> "Schema":
        """The schema of a subclass, with further keys."""
        own = " ".join(f"{key}={attribute}" for key, attribute in self.attributes.items())
        return Schema(cls, f"{own} {keys}", **self.parts, **parts)

    def or_else(self, **variants: "Schema") -> "Schema":
        """One that takes other classes too, each known by a key that it alone has."""
        schema = self.extended(self.cls, "")
        schema.variants = self.variants | variants
        return schema

    def dump(self, value: Any) -> Any:
        if value is None or type(value) in (tuple, list):
            return value and type(value)(map(self.dump, value))
        for variant in self.variants.values():
            if type(value) is variant.cls:
                return variant.dump(value)
        state = {}
        for key, attribute in self.attributes.items():
            if self.cls is not dict or attribute in value:
                own = value[attribute] if self.cls is dict else getattr(value, attribute)
                state[key] = self.parts[key].dump(own) if key in self.parts else own
        return state

    def load(self, state: Any) -> Any:
        if state is None or type(state) in (tuple, list):
            return state and type(state)(map(self.load, state))
        for key, variant in self.variants.items():
            if key in state:
                return variant.load(state)
        return self.cls(
            **{
                attribute: self.parts[key].load(state[key]) if key in self.parts else state[key]
                for key, attribute in self.attributes.items()
                if key in state
            }
        )


class ByName(NamedTuple):
    """A mapping whose values all have one schema."""

    schema: Schema

    def dump(self, value: Mapping[Any, Any]) -> dict[Any, Any]:
        return {name: self.schema.dump(own) for name, own in value.items()}

    def load(self, state: Mapping[Any, Any]) -> dict[Any, Any]:
        return {name: self.schema.load(own) for name, own in state.items()}


COORDINATE = Schema(Coordinate, "dims values attrs")
GRID = Schema(Grid, "dims shape attrs labelled active", coords=ByName(COORDINATE))
GRID = GRID.or_else(named=GRID.extended(Variables, "", named=ByName(GRID)))
ARRAY = Schema(LabelledArray, "name values dims attrs row_dim by_series", coords=ByName(COORDINATE))
RECORD = Schema(
    Record,
    "n_rows times maybe_row_numbers time_units zone order spacings unused has_unused_dates "
    "is_counted offset repeats",
    arrays=ByName(ARRAY),
    tables=ByName(Schema(Table, "rows numbers", data=ARRAY, errors=ARRAY)),
    present=ARRAY,
    asked=ARRAY,
)
RECORD.parts["repeats"] = RECORD
TIMELINE = Schema(
    Timeline, "origin now last first n_rows gap regular checksum number units zone spacings totals"
)
ESTIMATE, HISTORY = Schema(Estimate, _ESTIMATES), Schema(EstimateBlock, _ESTIMATES)
OBSERVATION = Schema(
    dict, "shared dt time when", readings=ByName(Schema(dict, _READING, layout=GRID))
)
