"""The file format of checkpoints: a zip of one JSON tree and NumPy arrays, with no code in it."""

import datetime
import json
import math
import os
import shutil
import tempfile
import zipfile
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

FORMAT_VERSION = 10
_MANIFEST = "skda.json"
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_FROM_PARTS: dict[str, Any] = {
    "timestamp": lambda utc, zone: pd.Timestamp(utc, tz="UTC").tz_convert(zone),
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "interval": pd.Interval,
}


class NotStorable(TypeError):
    """The value holds code, or an object that the format lacks."""


def write(tree: Any, path: str | PathLike[str]) -> None:
    """Replace ``path`` in one step, so that a crash leaves the old file or the new."""
    path, arrays = Path(path).resolve(), list[np.ndarray]()
    manifest = json.dumps({"format": FORMAT_VERSION, "content": encode(tree, arrays)})
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
        partial = Path(folder) / "partial"
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_MANIFEST, manifest, zipfile.ZIP_DEFLATED)
                for k, array in enumerate(arrays):
                    with archive.open(f"{k}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            _copy_permissions(path, partial)
        partial.replace(path)


def _copy_permissions(source: Path, target: Path) -> None:
    status = source.stat()
    for owner in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):  # only a privileged user may give a file away
            os.chown(target, *owner)
    shutil.copymode(source, target)


def damaged(path: str | PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or no skda checkpoint ({error!r}). Use an earlier copy."
    )


def read(path: str | PathLike[str]) -> tuple[Any, int]:
    """The tree, and the version of the format that it follows."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                version = manifest["format"]
                if version <= FORMAT_VERSION:
                    return _decode(manifest["content"], archive), version
        except MemoryError:  # sizes are checked first, so the file is sound
            raise
        except Exception as error:  # one flipped bit can raise nearly anything
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {version}, and this skda reads up to {FORMAT_VERSION}. Upgrade "
        "skda."
    )


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A JSON value. All but plain numbers, text and None become ``[kind, content]``."""

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    if isinstance(value, torch.Tensor | np.ndarray | np.generic | bytes):
        if isinstance(value, torch.Tensor):
            kind, array = "tensor", value.detach().cpu().numpy()
        else:
            kind, array = "array" if isinstance(value, np.ndarray) else "scalar", np.asarray(value)
        if array.dtype.kind in "OT":
            return ["objects", [array.shape, each(array.flat)]]
        # NumPy 1 gives copied dates an empty metadata, and then warns that it is not saved.
        arrays.append(array.view(array.dtype.str) if array.dtype.kind in "Mm" else array)
        return [kind, len(arrays) - 1]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return ["dict", [each(value.keys()), each(value.values())]]
    if isinstance(value, list | tuple | deque):
        return ["tuple" if isinstance(value, tuple) else "list", each(value)]
    if isinstance(value, datetime.datetime):
        stamp = pd.Timestamp(value)
        return ["timestamp", each([stamp.to_datetime64(), stamp.tz and str(stamp.tz)])]
    if isinstance(value, datetime.timedelta):
        return ["timedelta", each([pd.Timedelta(value).to_timedelta64()])]
    if isinstance(value, datetime.date):
        return ["date", [value.isoformat()]]
    if isinstance(value, pd.Interval):
        return ["interval", each([value.left, value.right, value.closed])]
    if hasattr(value, "calendar"):
        return [
            "cftime",
            [value.calendar, value.has_year_zero, [getattr(value, f) for f in _DATE_FIELDS]],
        ]
    raise NotStorable(f"A {type(value).__name__} cannot be saved.")


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(node, list):
        return node
    kind, content = node

    def each(items: Any) -> list[Any]:
        return [_decode(item, archive) for item in items]

    if kind in ("tensor", "array", "scalar"):
        array = _read_array(archive, f"{int(content)}.npy")
        return (
            torch.from_numpy(array) if kind == "tensor" else array if kind == "array" else array[()]
        )
    if kind == "objects":
        return np.fromiter(each(content[1]), object).reshape(content[0])
    if kind == "record":  # formats 1 to 9 named a class here
        return _decode(content[1], archive)
    if kind == "dict":
        return dict(zip(*map(each, content), strict=True))
    if kind == "cftime":
        fields = dict(zip(_DATE_FIELDS, content[2], strict=True))
        return _any_date(content[0]).replace(**fields, has_year_zero=content[1])
    if kind in _FROM_PARTS:
        return _FROM_PARTS[kind](*each(content))
    return {"tuple": tuple, "list": list}[kind](each(content))


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as entry:
        version = np.lib.format.read_magic(entry)
        read_header = getattr(np.lib.format, "read_array_header_{}_{}".format(*version))
        shape, _, dtype = read_header(entry)
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise ValueError(f"{name} is too short for its shape, {shape}")
        entry.seek(0)
        array = np.lib.format.read_array(entry, allow_pickle=False)
        entry.read()  # the checksum is verified at the end
    return array


@cache
def _any_date(calendar: str) -> Any:
    return xr.date_range("2000-01-01", periods=1, calendar=calendar, use_cftime=True)[0]
