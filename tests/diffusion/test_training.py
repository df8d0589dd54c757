"""A user's network trains as written, wherever the process was started."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import xarray as xr
from references import small_run
from torch import nn

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")


class Network(nn.Module):
    def __init__(self, middle, entries=2):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = nn.Sequential(
                nn.Linear(2 * entries, 32), middle, nn.SiLU(), nn.Linear(32, entries)
            )

    def forward(self, x, level):
        return self.layers(torch.cat([x, level], 2).flatten(1)).view_as(x)


class Watch(pl.Callback):
    """Keeps the network's state at the start and the end of each training."""

    def __init__(self):
        self.states, self.batches, self.rates = [], [], []

    def on_train_start(self, trainer, module):
        self.states.append(
            {k.split("layers.")[-1]: v.clone() for k, v in module.state_dict().items()}
        )

    on_train_end = on_train_start

    def on_train_batch_start(self, trainer, module, batch, index):
        self.batches.append(float(batch[0].sum()))
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])


def neural(network, **options):
    return skda.NeuralScoreFilter(
        small_run()[0],
        network=network,
        n_members=64,
        n_train_steps=2,
        n_steps=4,
        random_state=0,
        **options,
    )


def smoother(network, **options):
    prior = skda.TrajectoryPrior(1, n_trajectories=64, n_train_steps=4, network=network, **options)
    return skda.ScoreBasedDA(small_run()[0], prior=prior, n_members=4, n_steps=4, random_state=0)


either = pytest.mark.parametrize("make", [neural, smoother])


def test_buffers_last_from_one_training_to_the_next_and_through_a_checkpoint(tmp_path):
    watch, network, data = Watch(), Network(nn.BatchNorm1d(32)), small_run()[1]
    options = {"trainer_kwargs": {"callbacks": [watch]}}
    est = neural(network, **options).fit(data[:1])
    est.save(tmp_path / "run")
    skda.load(tmp_path / "run", est.model, network=network, **options).partial_fit(data[1])
    _, trained, resumed, _ = watch.states
    assert trained["1.num_batches_tracked"] == 8 and trained["1.running_mean"].any()
    assert all(torch.equal(trained[name], resumed[name]) for name in trained if "." in name[:2])
    assert not network.layers[1].running_mean.any()


@either
def test_frozen_layers_stay_frozen(make):
    watch, network = Watch(), Network(nn.BatchNorm1d(32).eval())
    network.layers[0].requires_grad_(False)
    make(network, trainer_kwargs={"callbacks": [watch]}).fit(small_run()[1][:2])
    first, last = watch.states[0], watch.states[-1]
    changed = {
        name for name in first if name[1] == "." and not torch.equal(first[name], last[name])
    }
    assert changed == {"1.weight", "1.bias", "3.weight", "3.bias"}
    with pytest.raises(ValueError, match="no weight to train"):
        make(network.requires_grad_(False)).fit(small_run()[1][:2])


class AlwaysDrops(nn.Module):
    def forward(self, x):
        return nn.functional.dropout(x, 0.3, training=True)


@either
@pytest.mark.parametrize("layer", [nn.Dropout(0.3), AlwaysDrops()])
def test_dropout_follows_the_random_state_alone(make, layer):
    def run(middle, global_seed):
        with torch.random.fork_rng():
            before = torch.manual_seed(global_seed).get_state()
            result = make(Network(middle)).fit(small_run()[1][:2]).ensemble_
            assert torch.equal(before, torch.get_rng_state())
        return result

    xr.testing.assert_identical(run(layer, 1), run(layer, 2))
    assert not run(layer, 1).equals(run(nn.Identity(), 1))


def test_accumulated_batches_are_fresh_and_the_rate_still_decays():
    watch = Watch()
    options = {"callbacks": [watch], "accumulate_grad_batches": 2}
    skda.TrajectoryPrior(
        2,
        dt=0.1,
        n_trajectories=128,
        n_train_steps=260,
        batch_size=16,
        widths=[8],
        validation_fraction=0,
        trainer_kwargs=options,
    ).fit(skda.systems.double_well())
    assert len(set(watch.batches)) > 255
    assert watch.rates[-1] < 0.02 * max(watch.rates)


def test_another_first_network_does_not_resume_a_stale_training(tmp_path):
    def loss(scale):
        network = Network(nn.Identity())
        network.layers[3].weight.data *= scale
        prior = smoother(network, checkpoint_dir=tmp_path, random_state=0).prior
        return prior.fit(small_run()[0]).validation_loss_

    assert loss(30) > 2 * loss(1)


@either
def test_one_device_trains_inside_a_job_with_several_tasks(make, monkeypatch):
    alone = make(Network(nn.Identity())).fit(small_run()[1][:1]).state_
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "2", "LOCALID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert make(Network(nn.Identity())).fit(small_run()[1][:1]).state_.equals(alone)


SPAWN = """
import multiprocessing, skda, xarray as xr
from pytorch_lightning.strategies import DDPStrategy

def options():
    # As with "ddp_spawn", all is pickled for new processes. These share one import of torch.
    strategy = DDPStrategy(start_method="forkserver")
    return {"trainer_kwargs": {"strategy": strategy, "devices": 2}, "random_state": 0}

if __name__ == "__main__":
    multiprocessing.set_forkserver_preload(["skda", "pytorch_lightning", "torch._dynamo"])
    model = skda.systems.fitzhugh_nagumo(dt=0.4)
    runs = xr.concat([model.simulate(range(1, 30), seed) for seed in range(40)], "trajectory")
    for source in (model, runs):
        prior = skda.TrajectoryPrior(3, dt=0.4, n_train_steps=60, **options())
        print(prior.fit(source).validation_loss_)
    print(skda.NeuralScoreFilter(model, n_train_steps=2, **options()).fit([0.5]).state_[0].item())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_training_runs_in_spawned_processes(tmp_path):
    (tmp_path / "train.py").write_text(SPAWN)
    env = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    run = subprocess.run(
        [sys.executable, "train.py"],
        env=env,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert run.returncode == 0, run.stderr
    *losses, state = map(
        float,
        [line for line in run.stdout.splitlines() if "Gloo" not in line and line.strip()][-3:],
    )
    assert np.max(losses) < 1 and state == pytest.approx(0.5, abs=0.05)


def test_a_long_prior_sees_each_window_with_opposite_noises():
    class Keep(pl.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            self.batch = batch

    keep, model = Keep(), skda.systems.double_well()
    settings = {"n_trajectories": 64, "n_train_steps": 1, "trainer_kwargs": {"callbacks": [keep]}}
    skda.TrajectoryPrior(25, dt=0.1, batch_size=32, **settings).fit(model)
    clean, _, noise = keep.batch
    assert clean.shape[:2].numel() == 32 and len(clean[..., 0, 0].unique()) > 8
    assert torch.equal(*clean.chunk(2, 1))
    assert not sum(noise.chunk(2, 1)).any() and noise.std() > 0.7


@pytest.mark.parametrize(
    ("stop", "status"),
    [(lambda: signal.raise_signal(signal.SIGTERM), 128 + signal.SIGTERM), (lambda: sys.exit(7), 7)],
)
@pytest.mark.parametrize("hook", ["on_train_batch_start", "on_train_end"])
def test_a_training_that_is_told_to_exit_does_so_with_the_usual_status(stop, status, hook):
    callback = pl.callbacks.LambdaCallback(**{hook: lambda *_: stop()})
    sizes = {"n_trajectories": 32, "n_train_steps": 4, "validation_fraction": 0}
    prior = skda.TrajectoryPrior(2, dt=0.4, trainer_kwargs={"callbacks": callback}, **sizes)
    with pytest.raises(SystemExit) as ending:
        prior.fit(skda.systems.fitzhugh_nagumo())
    assert ending.value.code == status
