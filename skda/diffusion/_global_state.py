"""Putting back the process's settings that Lightning changes, on import and in a training."""

import logging
import os
import random
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_PACKAGES = ("pytorch_lightning", "lightning_fabric", "torchmetrics")
# Not LOCAL_RANK and its like: under strategy="ddp" they keep a later training from launching the
# script once more. And not the whole environment, in which a user's logger may keep its own.
_VARIABLES = (
    "CUBLAS_WORKSPACE_CONFIG",
    "CUDA_DEVICE_ORDER",
    "MASTER_PORT",
    "PYTORCH_NVML_BASED_CUDA_CHECK",
    "TORCHINDUCTOR_CACHE_DIR",
    "USE_LIBUV",
    "WORLD_SIZE",
)


@contextmanager
def restored_after_import() -> Iterator[None]:
    """Restore the environment, warnings, Python's generator, and log levels that the user set."""
    state, formatter = random.getstate(), warnings.formatwarning
    levels = {logger: logger.level for logger in map(logging.getLogger, _PACKAGES) if logger.level}
    try:
        with _restored_environment(), warnings.catch_warnings():
            yield
    finally:
        random.setstate(state)
        warnings.formatwarning = formatter
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def restored_after_training() -> Iterator[None]:
    """Restore the environment, the warning filters and torch's flags."""
    benchmark, (mode, warn_only) = torch.backends.cudnn.benchmark, _determinism()
    try:
        with _restored_environment(), warnings.catch_warnings():
            yield
    finally:
        if torch.backends.cudnn.benchmark != benchmark:
            torch.backends.cudnn.benchmark = benchmark
        if _determinism() != (mode, warn_only):
            torch.use_deterministic_algorithms(mode, warn_only=warn_only)


@contextmanager
def without_lightning_info() -> Iterator[None]:
    """Drop Lightning's INFO messages from this thread alone, with no change to a logger's level."""
    thread = threading.get_ident()
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith(_PACKAGES)]

    def passes(record: logging.LogRecord) -> bool:
        return record.levelno != logging.INFO or threading.get_ident() != thread

    for name in names:
        logging.getLogger(name).addFilter(passes)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(passes)


@contextmanager
def _restored_environment() -> Iterator[None]:
    before = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    try:
        yield
    finally:
        for name in set(_VARIABLES).difference(before):
            os.environ.pop(name, None)
        os.environ.update(before)


def _determinism() -> tuple[bool, bool]:
    return (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )
