"""The units, and the order, that a run keeps for each variable of its data.

The state's units come first, and then the model's ``units``. Where it declares none, the first that
are seen hold from then on. They are kept among the run's layouts, to which these functions add.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from skda.labels._arranging import in_order
from skda.labels._array import LabelledArray
from skda.labels._grid import Grid
from skda.labels._units import RIVAL, Conversion, between, units_of
from skda.model.sensing._sensor import BoundSensor


def in_sensor_units(
    sensor: BoundSensor, data: LabelledArray, errors: LabelledArray | None, layouts: dict[str, Grid]
) -> tuple[LabelledArray, LabelledArray | None]:
    """Convert a sensor's data and errors. Errors that declare no units have those of the data."""
    reads_state = sensor.operator is None and sensor.log_prob is None
    wanted = sensor.part.attrs if reads_state else {}
    if (own := units_of(wanted)) and between(sensor.units or own, own) != Conversion():
        raise ValueError(
            f"The model's units have {sensor.name!r} in {sensor.units!r}, but it reads a state in "
            f"{own!r}. Leave it out there, and give the data its attribute or column of units."
        )
    if not own:
        key = f"{sensor.name}'s units"
        if units := sensor.units or ("" if key in layouts else first_units(sensor.name, data)):
            layouts[key] = Grid((), (), attrs={"units": units})
            if reads_state:
                _require_one_unit(sensor, units, layouts)
        wanted = layouts[key].attrs if key in layouts else {}
    if errors is not None:
        errors = replace(errors, attrs={"units": units_of(errors.attrs) or units_of(data.attrs)})
    return data.in_units(wanted), errors and errors.in_units(wanted, 1)


def first_units(name: str, data: LabelledArray) -> str:
    """Those that a run will keep, since the model declares none."""
    if RIVAL in data.attrs:
        raise ValueError(
            f"The values of {name!r} are in both {units_of(data.attrs)!r} and "
            f"{data.attrs[RIVAL]!r}, and the model could be written for either. Say which, as in "
            f"StateSpaceModel(..., units={{{name!r}: {data.attrs[RIVAL]!r}}})."
        )
    return units_of(data.attrs)


def _require_one_unit(sensor: BoundSensor, units: str, layouts: dict[str, Grid]) -> None:
    """Of the sensors that read one variable, which itself has none."""
    key = f"the units at cell {sensor.start}"
    first = layouts.setdefault(key, Grid((), (), attrs={"units": units})).attrs["units"]
    if between(units, first) != Conversion():
        raise ValueError(
            f"{sensor.name!r} is in {units!r}, but another sensor of the same state is in "
            f"{first!r}. Say which the state is in, by the attribute 'units' of the initial mean."
        )


def kept_units(name: str, layouts: Mapping[str, Grid]) -> Mapping[str, Any]:
    """The attributes that say which units a run keeps a sensor's data or an input in, if any."""
    grids = (layouts.get(key) for key in (f"{name}'s units", f"the input {name}", name))
    return next((grid.attrs for grid in grids if grid and units_of(grid.attrs)), {})


def like_first_input(
    name: str, source: LabelledArray, state: Grid, units: str, layouts: dict[str, Grid]
) -> LabelledArray:
    """An input with its labelled entries in their first order, and in ``units`` or its first."""
    key = f"the input {name}"
    dims = tuple(d for d in source.dims or () if d not in (*state.all_dims, "member"))
    axes = {dim: source.coords[dim] for dim in dims if dim in source.coords}
    if key not in layouts and not (axes or units or units_of(source.attrs)):
        return source
    first = layouts.get(key) or Grid((), (), {d: c._replace(attrs={}) for d, c in axes.items()})
    units = units or units_of(first.attrs) or first_units(name, source)
    layouts[key] = first = replace(first, attrs={"units": units})
    return in_order(source, first.coords).in_units(first.attrs)
