"""Keeping the encoding of an analysis only where a file can still hold its values."""

from typing import Any

import numpy as np
import xarray as xr

from skda.labels._array import ENCODING, VALIDITY, is_invalid


def with_values(old: xr.Variable, values: Any) -> xr.Variable:
    """The variable with other values, less any packing or valid range that they may not fit.

    Lazy values are not known yet, and so keep neither.
    """
    new = old.copy(deep=False, data=values)
    new.attrs.pop("actual_range", None)
    is_known = new.chunks is None
    dtype = np.dtype(new.encoding.get("dtype", float))
    overflows = dtype.kind in "iu" and not (is_known and _fits(new, dtype))
    if overflows or not is_known or is_invalid(new, values, "The analysis").any():
        new.attrs = {key: value for key, value in new.attrs.items() if key not in VALIDITY}
    if overflows:
        dropped = (*ENCODING, "dtype", "fill_value")
        new.encoding = {key: value for key, value in new.encoding.items() if key not in dropped}
    return new


def _fits(variable: xr.Variable, dtype: np.dtype) -> bool:
    stored, values = variable.encoding, variable.values
    fills = [stored[k] for k in ("_FillValue", "missing_value") if stored.get(k) is not None]
    known = values[~np.isnan(values)]
    packed = np.round((known - stored.get("add_offset", 0)) / stored.get("scale_factor", 1))
    kind = {"true": "u", "false": "i"}.get(str(stored.get("_Unsigned")).lower(), dtype.kind)
    limits = np.iinfo(f"{kind}{dtype.itemsize}")
    # With no fill value of its own, a file has netCDF's.
    taken = np.hstack(fills).astype(dtype).view(limits.dtype) if fills else [limits.min + 1]
    is_free = (limits.min <= packed) & (packed <= limits.max) & ~np.isin(packed, taken)
    return bool(is_free.all() and (fills or len(known) == values.size))
