"""Checks of the settings that estimators share."""

import math
from collections.abc import Mapping
from typing import Any

from skda._checks import check_choice, check_integer, check_positive


def check_ensemble(estimator: Any) -> None:
    check_integer("n_members", estimator.n_members, 2, [None])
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


def check_damping(damping: Any) -> None:
    if damping is not None and not callable(damping):
        raise ValueError(f"damping={damping!r} is not valid. Use a function of t, or None.")
