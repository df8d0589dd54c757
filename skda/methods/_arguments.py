"""Checks of the settings that estimators share."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from skda._checks import check_choice, check_integer, check_positive
from skda.core.devices._dtypes import dtype_name


class DefaultSize(int):
    """The default of ``n_members``: a number like any other, but a given ensemble overrides it."""

    def __call__(self, given: int | None) -> int:
        # A call, because scikit-learn's checks allow no other default that is not a plain type.
        return int(self) if given is None else given


def chosen_size(setting: int, given: int | None) -> int:
    return setting(given) if isinstance(setting, DefaultSize) else setting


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
        name = dtype_name(dtype)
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


def check_damping(damping: Any) -> None:
    if damping is not None and not callable(damping):
        raise ValueError(f"damping={damping!r} is not valid. Use a function of t, or None.")
