"""Checks of single arguments. Each refusal says what would be valid."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_integer(name: str, value: Any, minimum: int, also: Collection[Any] = ()) -> None:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not _among(value, also) and not (is_integer and value >= minimum):
        raise ValueError(_refusal(name, value, f"an integer of at least {minimum}", also))


def check_positive(name: str, value: Any, also: Collection[Any] = ()) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not _among(value, also) and not (is_number and 0 < value < math.inf):
        raise ValueError(_refusal(name, value, "a positive number", also))


def check_share(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise ValueError(_refusal(name, value, "a number from 0 to 1", ()))


def check_probability(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{name}={value!r} is not a probability. For 90%, pass 0.9.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not _among(value, choices):
        raise ValueError(f"{name}={value!r} is unknown. Use one of {list(choices)}.")


def _among(value: Any, choices: Collection[Any]) -> bool:
    return (value is None or np.isscalar(value) or np.ndim(value) == 0) and value in choices


def _refusal(name: str, value: Any, wanted: str, also: Collection[Any]) -> str:
    return f"{name}={value!r} is not valid. Use {' or '.join([wanted, *map(repr, also)])}."
