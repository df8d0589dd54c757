"""Maps and sections of the state."""

from typing import Any, Self

import xarray as xr

from skda.data._arrays import LabelledArray
from skda.data._coordinates import grows_downward, is_vertical
from skda.plot._display import Display, labelled, short, variable_in


class FieldDisplay(Display):
    """Maps of the mean and the standard deviation and, given the truth, of the error.

    Parameters
    ----------
    result : Dataset
        The last time is drawn. Select from it until two dimensions remain. A vertical one is
        drawn upright, with depth and pressure growing downward.
    truth : as the X of ``fit``, optional
    variable, axes
        As for :class:`StateDisplay`.
    """

    def __init__(
        self,
        result: xr.Dataset,
        *,
        truth: Any = None,
        variable: str = "state",
        axes: Any = None,
    ) -> None:
        name = variable_in(result, variable)
        last = result.isel(time=-1) if "time" in result.dims else result
        mean, std = last[name].squeeze(), last[f"{name}_std"].squeeze()
        if mean.ndim != 2:
            raise ValueError(
                f"A map needs two dimensions, but the state has {mean.dims}. Select from the "
                "result."
            )
        panels: dict[str, Any] = {
            "mean": (mean, {"center": 0 if abs(mean.mean()) < mean.std() else False}),
            "standard deviation": (std, {"cmap": "magma", "vmin": 0}),
        }
        if truth is not None:
            truth = labelled(truth, result[name], ["truth", f"true_{name}", name])
            true = truth.sel(time=last["time"]) if "time" in truth.dims else truth
            panels["mean minus truth"] = (mean - true.squeeze(), {"center": 0})
        coords = LabelledArray.of(mean, "The state").coords
        y, x = sorted(map(str, mean.dims), key=lambda dim: not is_vertical(dim, coords))
        wide = mean.sizes[x] > 2 * mean.sizes[y]
        self._open(
            axes, (len(panels), 1) if wide else (1, len(panels)), (11, 2.1) if wide else (4.5, 3.3)
        )
        for ax, (title, (field, style)) in zip(self.axes_.flat, panels.items(), strict=True):
            field.transpose(y, x).plot.pcolormesh(
                ax=ax,
                yincrease=not grows_downward(y, coords),
                cbar_kwargs={"label": mean.attrs.get("units", "")},
                **style,
            )
            ax.set(title=f"{title}, time {short(last['time'])}", facecolor="0.85")

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Draw a fitted estimator's current estimate."""
        return cls(estimator.analysis_, **options)
