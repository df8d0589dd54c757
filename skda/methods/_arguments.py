"""Checks of the settings that estimators share."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch


class DefaultSize(int):
    """The default of ``n_members``: a number like any other, but a given ensemble overrides it."""

    def __call__(self, given: int | None) -> int:
        # A call, because scikit-learn's checks allow no other default that is not a plain type.
        return int(self) if given is None else given


def chosen_size(setting: int, given: int | None) -> int:
    return setting(given) if isinstance(setting, DefaultSize) else setting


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


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not _among(value, choices):
        raise ValueError(f"{name}={value!r} is unknown. Use one of {list(choices)}.")


def check_ensemble(estimator: Any) -> None:
    check_integer("n_members", estimator.n_members, 2)
    read_radii(estimator.localization_radius)
    check_choice("coarsen", estimator.coarsen, [True, False])
    check_positive("inflation", estimator.inflation, ["auto"])


def read_radii(setting: Any) -> tuple[float | None, dict[str, float]]:
    """The horizontal radius, which is None where it is to be chosen, and the others by name."""
    if not isinstance(setting, Mapping):
        check_positive("localization_radius", setting, ["auto", None, math.inf])
        return None if setting == "auto" else float(setting or math.inf), {}
    for name, radius in setting.items():
        also = ["auto", None, math.inf] if name == "horizontal" else [None, math.inf]
        check_positive(f"localization_radius[{name!r}]", radius, also)
    others = {str(n): float(r or math.inf) for n, r in setting.items() if n != "horizontal"}
    return read_radii(setting.get("horizontal"))[0], others


def read_dtype(dtype: Any) -> torch.dtype:
    try:
        name = (
            str(dtype).removeprefix("torch.")
            if isinstance(dtype, torch.dtype)
            else np.dtype(dtype).name
        )
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype={dtype!r} is not supported. Use 'float64' or 'float32'.")
    return getattr(torch, name)


def read_device(device: Any) -> torch.device:
    try:
        return torch.empty(0, device=device or "cpu").device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here ({error}). Try 'cpu'.") from error


def _among(value: Any, choices: Collection[Any]) -> bool:
    return (value is None or np.isscalar(value) or np.ndim(value) == 0) and value in choices


def _refusal(name: str, value: Any, wanted: str, also: Collection[Any]) -> str:
    return f"{name}={value!r} is not valid. Use {' or '.join([wanted, *map(repr, also)])}."


def check_damping(damping: Any) -> None:
    if damping is not None and not callable(damping):
        raise ValueError(f"damping={damping!r} is not valid. Use a function of t, or None.")
