"""Converting between units, as the CF conventions or pint spell them."""

import math
import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

# What files write, but pint reads otherwise or not at all.
_SPELLINGS: dict[str, Any] = {
    r"^k$|\b(?i:deg(ree)?s?[ _]?k(elvin)?|kelvins?)\b": "K",
    r"^[cC]$|(?i:\b(deg(ree)?s?\.?[ _]?c(elsius)?|celsius)\b|° ?c\b)": "degC",
    r"^F$|(?i:\b(deg(ree)?s?\.?[ _]?f(ahrenheit)?|fahrenheit)\b|° ?f\b)": "degF",
    r"(?i:\bdeg(ree)?s?[ _]?(n|e|t|north|east|true)\b)": "degree",
    r"(?i:\b(meter|metre|second|minute|hour|day|month|year|degree|radian|percent)s?\b)": (
        lambda word: word[1].lower()
    ),
    r"^ms(?=(\*\*|\^)?-[12]$)": "m s",
    r"\bmb\b": "mbar",
    r"\bgpm\b": "m",
    r"^cfs$": "ft**3/s",
    r"^\(0 - 1\)$": "",
    r"\bppmv\b": "ppm",
    r"\bppbv?\b": "nmol/mol",
    # UDUNITS writes products and powers as kg.m-2.
    r"(?<=[A-Za-z\d])\.(?=[A-Za-z])": " ",
    r"(?<=[A-Za-z%)])(?=-?\d+\b)": "**",
}
_FACTOR = re.compile(r"(?:10(?:\^|\*\*|(?=-))(-?\d\d?)|([\d.]+(?:[eE][-+]?\d+)?))[ *]*")
# The attribute for other units that some of a variable's values came in.
RIVAL = "rival units"


class Conversion(NamedTuple):
    """The map ``factor * value + offset``."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values if self == (1, 0) else values.astype(float) * self.factor + self.offset


def units_of(attrs: Mapping[str, Any]) -> str:
    """The declared units, or an empty text."""
    return str(attrs.get("units") or "").strip()


def conversion(
    name: str, given: Mapping[str, Any], wanted: Mapping[str, Any], power: int | None = None
) -> Conversion:
    """The conversion between the units in two sets of attributes, if both declare some.

    ``power`` is 1 for differences, such as errors, to which no offset applies, and 2 for variances.
    """
    source, target = units_of(given), units_of(wanted)
    if not source or not target:
        return Conversion()
    if (found := between(source, target)) is None:
        if power == 2 and (found := between(source, target, 2)):
            return Conversion(found.factor)
        raise ValueError(
            f"{name} is in {source!r}, which cannot be converted to {target!r}, the units of what "
            "it belongs to. Correct its units; if they are the same, spell them alike."
        )
    is_difference = any("difference" in a.get("units_metadata", "") for a in (given, wanted))
    if power is None and (is_difference or "delta_" in source + target):
        power = 1
    return found if power is None else Conversion(found.factor**power)


@lru_cache(maxsize=256)
def between(source: str, target: str, power: int = 1) -> Conversion | None:
    """The conversion from one unit to a power of another; None if they measure other things."""
    if source == target and power == 1:
        return Conversion()
    one, other = _parse(source), _parse(target)
    if one is None or other is None:
        return Conversion() if _plain(source) == _plain(target) and power == 1 else None
    # Files give the same salinity, of about 35, in units of both "1" and "1e-3".
    are_numbers = _FACTOR.fullmatch(source) and _FACTOR.fullmatch(target)
    if one.base != other.base**power or (are_numbers and {one.scale, other.scale} == {1, 1e-3}):
        return None
    factor = one.scale / other.scale**power
    return Conversion(float(f"{factor:.15g}"), (one.zero - other.zero) / other.scale)


def is_unit(text: str) -> bool:
    return _parse(text) is not None


def seconds_in(units: str) -> float | None:
    """The length of the unit in "hours" or "days since 2020-01-01"; None if it is no time."""
    found = between(units.partition(" since ")[0].strip(), "s")
    return found and found.factor


class _Unit(NamedTuple):
    """A unit in which the value v is ``scale * v + zero`` in ``base``."""

    base: Any
    scale: float
    zero: float


def _parse(units: str) -> _Unit | None:
    """Read a unit with pint. None if it is unknown, or not linear."""
    registry, multiple = _registry(), 1.0
    try:
        if number := _FACTOR.match(units):
            multiple, units = float(number[2] or f"1e{number[1]}"), units[number.end() :]
        for pattern, spelling in _SPELLINGS.items():
            units = re.sub(pattern, spelling, units)
        unit = registry.parse_units("1" * units.startswith("/") + units)
        zero, one, two = (registry.Quantity(v, unit).to_root_units() for v in (0.0, 1.0, 2.0))
    except Exception:  # pint's parser raises errors of many kinds
        return None
    if not (multiple and math.isclose(two.m - one.m, one.m - zero.m)):  # as decibels are not
        return None
    base = registry.UnitsContainer({k: n for k, n in one.unit_items() if k != "count"})
    scale = registry.get_root_units(unit, check_nonmult=False)[0]
    return _Unit(base, multiple * scale, zero.m)


@cache
def _registry() -> Any:
    """A registry of our own, which leaves the user's alone. It takes a moment to load."""
    import pint

    return pint.UnitRegistry()


def _plain(units: str) -> str:
    """A spelling by which units that pint does not know are compared."""
    return "".join(c for c in units.lower() if c not in " _^*°")
