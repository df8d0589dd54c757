"""A prior learns from one record, with gaps, land and seasons, and no simulator."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import xarray as xr
from estimators import gaussian_prior
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import skda
from skda.diffusion._covariances import Filler, Whole

MEMORY, NOISE = 0.8, 0.3
PAIR = np.array([[1.0, 0.7], [0.7, 1.0]])
CLOCKS = {
    "year": lambda n: pd.date_range("1900-03-01", periods=n, freq="MS"),
    "360_day": lambda n: xr.date_range("1900-03-01", periods=n, freq="MS", calendar="360_day"),
    "day": lambda n: pd.date_range("2020-01-01 05:00", periods=n, freq="2h"),
    "number": lambda n: 3 + 0.5 * np.arange(n),
}
PERIODS = {"year": "year", "360_day": "year", "day": "day", "number": 6.0}


def anomalies(n, covariance, seed=0):
    """A stationary autoregression in time."""
    shocks = np.random.default_rng(seed).multivariate_normal(0 * covariance[0], covariance, n + 50)
    return lfilter([(1 - MEMORY**2) ** 0.5], [1, -MEMORY], shocks, axis=0)[50:]


def cycle(n):
    angle = 2 * np.pi * np.arange(n)[:, None] / 12
    return 280 + np.array([4, 1]) * np.sin(angle + np.array([0, 2])) + 2 * np.cos(2 * angle)


def exact(y, covariance):
    """The mean and the spread of the anomalies, by conditioning their joint Gaussian."""
    lags = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
    joint, seen = np.kron(MEMORY**lags, covariance), ~np.isnan(y.ravel())
    gain = np.linalg.solve(joint[seen][:, seen] + NOISE**2 * np.eye(seen.sum()), joint[seen]).T
    variance = joint.diagonal() - (gain * joint[:, seen]).sum(1)
    return (gain @ y.ravel()[seen]).reshape(y.shape), np.sqrt(variance).reshape(y.shape)


def smoother(record, prior, **options):
    initial = skda.Gaussian(record.mean("time"), std=100.0)
    model = skda.StateSpaceModel(None, skda.Sensor(noise_std=NOISE), initial)
    return skda.ScoreBasedDA(model, prior=prior, random_state=0, **options)


def stations(values, clock="year"):
    times = CLOCKS[clock](len(values))
    return xr.DataArray(values, {"time": times, "site": np.arange(values.shape[1])})


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_seasonal_record_with_gaps_gives_the_exact_smoother(clock, tmp_path):
    n, rng = 3000, np.random.default_rng(1)
    whole = stations(cycle(n) + anomalies(n, PAIR), clock)
    # One site is never seen in the first month, and a tenth of the rows are left out.
    record = whole.where(rng.random(whole.shape) < 0.7)[:-17]
    record[0, 0] = np.nan
    record = record[(rng.random(len(record)) < 0.9) | (np.arange(len(record)) == 0)]
    prior = gaussian_prior(5, season=PERIODS[clock], random_state=0).fit(record)
    prior.save(tmp_path / "prior")
    y = whole[-17:].where(rng.random((17, 2)) < 0.5)
    y[6:9] = np.nan
    mean, std = exact(y.values - cycle(n)[-17:], PAIR)
    est = smoother(record, skda.load(tmp_path / "prior"), n_members=400, n_steps=48, lag=8)
    kept = np.r_[0:6, 9:17]
    found = est.fit(y[kept[:-2]]).partial_fit(y[-2:]).analysis_
    misses = (found["state"] - (mean + cycle(n)[-17:])[kept]) / std[kept]
    # What a record of this length leaves unknown, and four standard errors of the members' mean.
    assert_allclose(misses, 0, atol=0.25 + 4 / 400**0.5)
    assert_allclose(found["state_std"], std[kept], rtol=0.2)


@pytest.mark.slow
def test_a_cloudy_field_with_land_and_edges_gives_the_exact_smoother():
    rows, columns = np.indices((12, 14)).reshape(2, -1)
    sea = ~((rows > 7) & (columns < 5))
    distance = np.hypot(*(np.subtract.outer(axis[sea], axis[sea]) for axis in (rows, columns))) / 3
    covariance, n, rng = (1 + distance) * np.exp(-distance), 400, np.random.default_rng(1)
    values = np.full((n, sea.size), np.nan)
    values[:, sea] = anomalies(n, covariance)
    values = values.reshape(n, 12, 14)
    normal = 0.5 * columns.reshape(12, 14) + cycle(n)[:, :1, None]
    clear = gaussian_filter(rng.standard_normal(values.shape), (0, 2, 2)) > 0
    coords = {"time": CLOCKS["year"](n), "north": np.arange(12), "east": np.arange(14)}
    record = xr.DataArray(normal + values, coords).where(clear)
    prior = gaussian_prior(3, season="year", random_state=0).fit(record[:-6])
    y = record[-6:].copy()
    y[2], y[:, :, -4:] = np.nan, np.nan  # a month, and the side that must not learn from the other
    mean, std = exact((y.values - normal[-6:]).reshape(6, -1)[:, sea], covariance)
    found = smoother(record, prior, n_members=80).fit(y).analysis_
    assert (found["state"].notnull().values.reshape(6, -1) == sea).all()
    misses = ((found["state"].values - normal[-6:]).reshape(6, -1)[:, sea] - mean) / std
    ratios = found["state_std"].values.reshape(6, -1)[:, sea] / std
    coast, edge = (rows[sea] == 7) & (columns[sea] < 5), columns[sea] == 13
    for part in (np.s_[:], np.s_[2], np.s_[:, coast], np.s_[:, edge]):
        # The cells of a small part err together, so the members' error does not average out.
        assert np.sqrt(np.mean(misses[part] ** 2)) < 0.35 + (part != np.s_[:]) * 2 / 80**0.5
        assert ratios[part].mean() == pytest.approx(1, abs=0.15)


def test_three_years_of_many_stations_give_intervals_that_nearly_cover():
    """A raw covariance would be singular, and the cycle has soaked up a third of the variance."""
    distance = np.abs(np.subtract.outer(*[np.arange(16)] * 2))
    covered = []
    for seed in range(4):
        values = cycle(60)[:, :1] + anomalies(60, np.exp(-distance / 2), seed)
        truth, rng = stations(values), np.random.default_rng(seed)
        prior = gaussian_prior(3, season="year", random_state=0).fit(truth[:36])
        y = truth[36:] + NOISE * rng.standard_normal((24, 16))
        y = y.where(rng.random(y.shape) < 0.2)
        found = smoother(truth, prior, n_steps=48).fit(y).analysis_
        covered.append((abs(found["state"] - truth) < 1.645 * found["state_std"]).mean())
    assert 0.77 < np.mean(covered) < 0.96


class Validations(pl.Callback):
    """From the epoch ``spoil`` on, the network gets worse, as if it were overfitting."""

    def __init__(self, spoil):
        self.losses, self.weights, self.spoil = [], [], spoil

    def on_validation_start(self, trainer, module):
        if trainer.current_epoch >= self.spoil:
            module.denoiser.network.last.bias.data += 1

    def on_validation_end(self, trainer, module):
        self.losses.append(float(trainer.callback_metrics["val_loss"]))
        self.weights.append(sum(float(weight.sum()) for weight in module.parameters()))


def trained(record, spoil=np.inf, **options):
    seen = Validations(spoil)
    options = {"batch_size": 32, "widths": [32, 32], "random_state": 0, **options}
    return skda.TrajectoryPrior(2, trainer_kwargs={"callbacks": seen}, **options).fit(record), seen


def test_a_network_that_adds_nothing_stops_early_and_leaves_the_gaussian_part():
    record = stations(anomalies(400, PAIR))
    prior, seen = trained(record, n_train_steps=500)
    assert (prior.n_train_steps_, prior.validation_loss_) == (0, 1) and len(seen.losses) < 20
    found, alone = (
        smoother(record, own, n_steps=8).fit(record[:5]).analysis_
        for own in (prior, gaussian_prior(2, random_state=0).fit(record))
    )
    xr.testing.assert_identical(found, alone)
    for length in (3, 40):
        prior, seen = trained(record[:length])
        assert prior.n_train_steps_ == 0 and not seen.losses


@pytest.mark.slow
def test_a_network_that_helps_is_kept_at_its_best_also_when_resumed(tmp_path):
    rng = np.random.default_rng(0)
    record = stations(rng.choice([-1.0, 1.0], (800, 1)) + 0.1 * rng.standard_normal((800, 2)))
    record = record.where(rng.random(record.shape) < 0.97)
    options = {"n_train_steps": 400, "validation_fraction": 0.3, "checkpoint_dir": tmp_path}
    options |= {"spoil": 8}
    prior, seen = trained(record, **options)
    best = int(np.argmin(seen.losses))
    assert len(seen.losses) == best + 1 + 4 < 16
    assert prior.n_train_steps_ == 25 * (best + 1)
    assert prior.validation_loss_ == pytest.approx(seen.losses[best]) and seen.losses[best] < 0.98
    resumed, again = trained(record, **options)
    assert not again.losses and resumed.n_train_steps_ == prior.n_train_steps_
    for own in (prior, resumed):
        total = sum(float(weight.sum()) for weight in own._trained.weights.values())
        assert total == pytest.approx(seen.weights[best], abs=1e-4)


@given(hs.integers(0, 10**6), hs.floats(0.1, 0.9))
def test_filled_entries_follow_their_conditional_and_the_others_stay(seed, share):
    rng = np.random.default_rng(seed)
    root, values, missing = (
        rng.standard_normal((6, 9)),
        rng.standard_normal(6),
        rng.random(6) < share,
    )
    covariance, seen = root @ root.T, ~missing
    gain = covariance[:, seen] @ np.linalg.inv(covariance[seen][:, seen])
    windows = torch.tensor(values).view(2, 3).expand(4000, -1, -1)
    fill, generator = Filler(Whole(), torch.tensor(covariance)), torch.Generator().manual_seed(0)
    draws = fill(windows, torch.tensor(missing).view(2, 3), 8, generator).flatten(1).numpy()
    assert (draws[:, seen] == values[seen]).all()
    std = np.sqrt((covariance - gain @ covariance[seen]).diagonal()[missing])
    assert_allclose((draws.mean(0) - gain @ values[seen])[missing] / std, 0, atol=0.08)
    assert_allclose(draws.std(0)[missing], std, rtol=0.06)


RECORD = stations(anomalies(30, PAIR))
WIDE = stations(np.random.default_rng(0).standard_normal((30, 301)))


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (RECORD[:20], {"season": "year"}, "two whole cycles"),
        (RECORD, {"season": "day"}, "at least three times"),
        (RECORD, {"season": 12}, "does not suit times that are dates"),
        (RECORD.drop_vars("time"), {"season": "year"}, "does not suit times that are numbers"),
        (RECORD, {"season": "winter"}, "'year', 'day'"),
        (RECORD * np.nan, {}, "nothing but NaN"),
        (RECORD.where(RECORD < 1, np.inf), {}, "infinite state"),
        (RECORD[[0, *range(30)]], {}, "one row for each time"),
        (RECORD.assign_coords(time=np.arange(30) ** 1.1), {}, "not evenly spaced"),
        (WIDE.where(WIDE < 2), {}, "too large to fill"),
        (skda.systems.double_well(), {"season": 5, "dt": 0.1}, "season is for a record"),
    ],
)
def test_a_record_that_cannot_be_learnt_is_refused(record, options, message):
    with pytest.raises(ValueError, match=message):
        gaussian_prior(2, **options).fit(record)


def test_a_prior_with_no_correlations_says_so_and_a_seasonal_one_needs_dates():
    with pytest.warns(skda.FilterWarning, match="no correlation"):
        gaussian_prior(2).fit(WIDE)
    with pytest.raises(ValueError, match="need the same kind"):
        smoother(RECORD, gaussian_prior(2, season="year").fit(RECORD)).fit(RECORD.values)
