"""A training leaves the process's settings as the user had them."""

import logging
import signal
import subprocess
import sys

import pytest
import pytorch_lightning as pl

import skda

FIRST_TRAINING = """
import logging, os, random, signal, warnings
import numpy as np, skda, torch

os.environ["WORLD_SIZE"] = "1"
logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
torch.backends.cudnn.benchmark = True
model = skda.systems.double_well()

def settings():
    return {
        "environment": dict(os.environ),
        "warnings": (list(warnings.filters), warnings.formatwarning),
        "levels": [logging.getLogger(name).level for name in (None, "pytorch_lightning")],
        "flags": (torch.backends.cudnn.benchmark, torch.are_deterministic_algorithms_enabled()),
        "dtype": torch.get_default_dtype(),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "python": random.getstate(),
        "numpy": np.random.get_state()[1].tolist(),
        "torch": torch.get_rng_state().tolist(),
    }

before = settings()
options = {"trainer_kwargs": {"deterministic": True}, "dtype": "float64", "validation_fraction": 0}
skda.TrajectoryPrior(2, dt=0.1, n_trajectories=32, n_train_steps=2, **options).fit(model)
print([name for name, value in settings().items() if value != before[name]])
"""


def train(**hooks):
    options = {"callbacks": pl.callbacks.LambdaCallback(**hooks)}
    sizes = {"n_trajectories": 32, "n_train_steps": 2, "validation_fraction": 0}
    skda.TrajectoryPrior(2, dt=0.1, trainer_kwargs=options, **sizes).fit(skda.systems.double_well())


def test_the_training_that_imports_lightning_changes_no_setting():
    # With none of the variables that this process's own import of Lightning has set.
    code = "import os; [os.environ.pop(n) for n in list(os.environ) if 'TORCH' in n]"
    run = subprocess.run(
        [sys.executable, "-c", code + FIRST_TRAINING], capture_output=True, text=True, timeout=300
    )
    assert (run.stdout.strip(), run.returncode) == ("[]", 0), run.stderr


def test_lightning_is_quiet_with_its_levels_untouched_and_speaks_afterwards(caplog, monkeypatch):
    logger, levels = logging.getLogger("pytorch_lightning"), []
    monkeypatch.setattr(logger, "propagate", True)
    with caplog.at_level(logging.INFO, logger.name):
        train(on_train_start=lambda *_: levels.append(logger.level))
        assert levels == [logging.INFO] and not caplog.records
        pl.utilities.rank_zero_info("the user's own")
        assert set(caplog.messages) == {"the user's own"}


def test_ctrl_c_during_the_setup_leaves_ctrl_c_working():
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train(setup=interrupt)
    assert signal.signal(signal.SIGINT, handler) is handler
