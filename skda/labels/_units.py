"""Comparing units as the CF conventions spell them, through UDUNITS."""

from functools import lru_cache
from typing import Any

# What files write, but UDUNITS reads otherwise or not at all.
_COMMON_SPELLINGS = {
    **dict.fromkeys(
        ["c", "degc", "degreec", "degreesc", "degreecelsius", "degreescelsius"], "degC"
    ),
    "k": "K",
    "ms-1": "m/s",
}


@lru_cache(maxsize=256)
def same_units(first: str, second: str, as_differences: bool = False) -> bool:
    """With ``as_differences`` an offset does not count, so that a kelvin is a degree Celsius."""
    if first == second:
        return True
    one, other = _parse(first), _parse(second)
    if one is None or other is None:
        return _plain(first) == _plain(second)
    if one == other or not (as_differences and one.is_convertible(other)):
        return one == other
    return abs(one.convert(1.0, other) - one.convert(0.0, other) - 1) < 1e-9


@lru_cache(maxsize=256)
def seconds_in(units: str) -> float | None:
    """The length of the unit in "hours" or "days since 2020-01-01"; None if it is no time."""
    unit = _parse(units.partition(" since ")[0])
    return unit.convert(1.0, "s") if unit is not None and unit.is_time() else None


def _parse(units: str) -> Any:
    from cf_units import Unit  # on first use, since it reads its database

    try:
        unit = Unit(_COMMON_SPELLINGS.get(_plain(units), units))
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


def _plain(units: str) -> str:
    return "".join(c for c in units.lower() if c not in " _^*°")
