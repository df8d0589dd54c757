"""``load`` refuses a model that has changed in any part, and no other."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import FILTERS, SMOOTHERS
from references import stay
from torch import distributions as td

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
DATA = xr.Dataset(
    {"y": (("time", "gauge"), [[1.0, 0], [2, 1], [0, 3], [1, 1]]), "u": ("time", [0, 3e9, 0, 0])},
    {"time": [0, 1, 2, 3]},
)
WIND = pd.Series([0.0, 1.0, 0.0], [0, 2, 5])


def model_with(dynamics=None, sensor=None, initial=None, **options):
    return skda.StateSpaceModel(
        dynamics or skda.Map(stay, 0.5, dt=1),
        sensor or skda.Sensor(noise_std=1.0),
        initial or skda.Gaussian([1.0, 1.0], std=1.0),
        **options,
    )


def stepping(step, **options):
    return model_with(skda.Map(step, 0.5, dt=1), **options)


def sensing(**arguments):
    return model_with(sensor=skda.Sensor(**arguments))


def squares(y, x, p):
    return -((y - x) ** 2)


def in_units(scale, shift, step):
    """The second entry is tiny, beside a first that is huge."""
    scale, shift = np.array(scale), np.array(shift)
    return model_with(
        skda.Map(step, 0.5 * scale, dt=1),
        skda.Sensor(lambda x, p: (x - torch.tensor(shift)) / torch.tensor(scale), noise_std=1.0),
        skda.Gaussian(shift + scale, std=scale),
    )


# Each builds a model from a number, and names the part that the number changes.
CHANGES = {
    "step": (lambda a: stepping(lambda x, p: a * x), "function of the dynamics"),
    "batched": (lambda a: stepping(skda.batched(lambda x, p: a * x)), "function of the dynamics"),
    "drift": (lambda a: model_with(skda.SDE(lambda x, p: -a * x, 0.5, dt=0.5)), "of the dynamics"),
    "model noise": (lambda a: model_with(skda.Map(stay, lambda x, p: a + 0 * x)), "noise function"),
    "model covariance": (
        lambda a: model_with(skda.Map(stay, None, lambda x, p: torch.eye(2) + a / 2)),
        "noise function of the dynamics",
    ),
    "operator": (lambda a: sensing(operator=lambda x, p: x + a, noise_std=1), "of sensor 'y'"),
    "sensor noise": (lambda a: sensing(noise_std=lambda x, p: a), "noise function of sensor"),
    "log_prob": (lambda a: sensing(log_prob=lambda y, x, p: squares(a * y, x, p)), "log_prob"),
    "sampler": (
        lambda a: sensing(log_prob=squares, sampler=lambda x, p, rng: rng.normal(x, a)),
        "sampler",
    ),
    "distribution": (lambda a: sensing(distribution=lambda x, p: td.Normal(x, a)), "distribution"),
    "tails": (lambda a: sensing(distribution=lambda x, p: td.StudentT(a, x)), "distribution"),
    "initial": (lambda a: model_with(initial=lambda p, rng: rng.normal(0, a, 2)), "initial"),
    "input": (lambda a: stepping(lambda x, p: x + 1e-9 * a * p["u"], inputs=["u"]), "dynamics"),
    "covariate": (
        lambda a: stepping(lambda x, p: x + a * p["w"], params={"w": skda.Covariate(WIND)}),
        "function of the dynamics",
    ),
    "unknown": (lambda a: stepping(lambda x, p: x + a * p["b"], params={"b": st.norm()}), "dynam"),
    "t": (lambda a: stepping(lambda x, p, t: x + a * (t > 1)), "function of the dynamics"),
    "dt": (lambda a: stepping(lambda x, p, dt: x + dt**a), "function of the dynamics"),
    "rng": (lambda a: stepping(lambda x, p, rng: x + rng.normal(0, a, 2)), "of the dynamics"),
    "counts": (lambda a: stepping(lambda x, p, rng: x + rng.poisson(a)), "of the dynamics"),
    "randn": (lambda a: stepping(lambda x, p: x + a * torch.randn_like(x)), "of the dynamics"),
    "small entry": (
        lambda a: in_units([1e9, 1e-12], [0, 0], lambda x, p: torch.stack([x[0], a * x[1]])),
        "function of the dynamics",
    ),
    "large offset": (
        lambda a: in_units([1, 1], [6.4e6, 0], lambda x, p: torch.stack([x[0] + a, x[1]])),
        "function of the dynamics",
    ),
    "small noise": (lambda a: model_with(skda.Map(stay, [10, 1e-15 * a])), "dynamics__noise_std"),
    "small variance": (
        lambda a: model_with(skda.Map(stay, None, np.diag([10, 1e-18 * a]))),
        "dynamics__noise_cov",
    ),
    "labelled noise": (
        lambda a: sensing(noise_std=xr.DataArray([a, 2.0], dims="component")),
        "sensors__y__noise_std",
    ),
    "parameter": (lambda a: model_with(params={"k": pd.Series([1e5, a])}), "params__k"),
    "prior": (lambda a: model_with(params={"k": st.norm(0, 1e-9 * a)}), "params__k"),
    "bounds": (lambda a: model_with(bounds=([-1e9, -a], None)), "bounds"),
}


def saved(model, folder, data=DATA, **options):
    data = data.rename(gauge="component")
    FILTERS["bootstrap"](model, random_state=0, **options).fit(data).save(folder / "run")
    return folder / "run"


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_named_and_the_same_model_passes(name, tmp_path):
    make, named = CHANGES[name]
    path = saved(make(0.9), tmp_path)
    skda.load(path, make(0.9))
    skda.load(path, make(0.9 * (1 + 1e-15)))
    skda.load(path, make(float(np.float32(0.9))), dtype="float32")
    with pytest.raises(ValueError, match=f"differs in [^.]*{named}"):
        skda.load(path, make(0.99))


@pytest.mark.parametrize("name", ["step", "rng", "log_prob", "input", "small entry"])
def test_a_run_in_single_precision_is_checked_too(name, tmp_path):
    make, named = CHANGES[name]
    path = saved(make(0.9), tmp_path, dtype="float32")
    skda.load(path, make(0.9), dtype="float64")
    with pytest.raises(ValueError, match=named):
        skda.load(path, make(0.91))


def test_a_smoother_checks_its_log_prob(tmp_path):
    make = CHANGES["log_prob"][0]
    SMOOTHERS["sda"](make(0.9), random_state=0).fit(DATA).save(tmp_path / "run")
    with pytest.raises(ValueError, match="log_prob"):
        skda.load(tmp_path / "run", make(0.5))


def test_one_cell_of_a_large_state_is_noticed(tmp_path):
    def make(a):
        gain = torch.ones(20_000).index_fill(0, torch.tensor(12_345), a)
        size = np.where(np.arange(20_000) % 2, 1e-9, 1e9)
        return model_with(skda.Map(lambda x, p: gain * x), initial=skda.Gaussian(size, size))

    est = skda.EnsembleKalmanFilter(make(0.9), n_members=4, random_state=0)
    est.fit(np.full((1, 20_000), np.nan)).save(tmp_path / "run")
    skda.load(tmp_path / "run", make(0.9))
    with pytest.raises(ValueError, match="function of the dynamics"):
        skda.load(tmp_path / "run", make(0.91))


def test_inputs_are_tried_over_their_range_in_all_calls_and_series(tmp_path):
    def make(a):
        return stepping(lambda x, p: x + a * (p["u"] > 1e9), inputs=["u"], independent="site")

    data = xr.concat([DATA.assign(u=0 * DATA["u"]), DATA], "site").rename(gauge="component")
    est = skda.KalmanFilter(make(1.0))
    for k in range(4):
        est.partial_fit(data.isel(time=[k])).save(tmp_path / "run")
        est = skda.load(tmp_path / "run", make(1.0))
    with pytest.raises(ValueError, match="function of the dynamics"):
        skda.load(tmp_path / "run", make(2.0))


def own_generator(x, p, rng=np.random.default_rng(0)):  # noqa: B008
    return x + torch.tensor(rng.normal(size=x.shape))


def winds(series):
    return stepping(lambda x, p: x + p["w"], params={"w": skda.Covariate(series)})


def tabled(n):
    return stepping(lambda x, p, t: x + torch.arange(n)[t.long().clamp(max=n - 1)])


def labelled(order):
    names = {"component": ["a", "b"]}
    noise = xr.DataArray([0.1, 0.2], names)[order]
    return model_with(skda.Map(stay, noise), initial=skda.Gaussian(xr.DataArray([0.0, 0], names)))


@pytest.mark.parametrize(
    ("before", "after"),
    {
        "rewritten": (stepping(lambda x, p: 0.9 * x), stepping(lambda x, p: x - x / 10)),
        "batched": (stepping(lambda x, p: 0.9 * x), stepping(skda.batched(lambda x, p: 0.9 * x))),
        "own generator": (stepping(skda.batched(own_generator)),) * 2,
        "rolling covariate": (winds(WIND), winds(pd.Series([7.0, -9.0], [3, 50]))),
        "longer table": (tabled(3), tabled(9)),
        "order of labels": (labelled([0, 1]), labelled([1, 0])),
        "rows": (model_with(skda.Map(stay, 0.5)), model_with(skda.Map(stay, 0.5, dt="row"))),
        "first state": (model_with(), model_with(initial=skda.Gaussian([5.0, 6.0], std=2.0))),
        "spelling": (model_with(time_unit="1D"), model_with(time_unit=pd.Timedelta(hours=24))),
        "named sensor": (model_with(), model_with(sensor={"y": skda.Sensor(noise_std=1)})),
    }.values(),
    ids=lambda _: "",
)
def test_what_means_the_same_passes(before, after, tmp_path):
    skda.load(saved(before, tmp_path), after)


def test_a_function_that_starts_to_draw_or_to_fail_has_changed(tmp_path):
    path = saved(model_with(), tmp_path)
    for step in (lambda x, p, rng: x + rng.normal(), lambda x, p: x + p["absent"]):
        with pytest.raises(ValueError, match="function of the dynamics"):
            skda.load(path, stepping(step))


def test_a_black_box_is_not_called(tmp_path):
    calls = []
    model = stepping(skda.black_box(lambda x, p: calls.append(1) or x))
    est = skda.EnsembleKalmanFilter(model, n_members=4, random_state=0).fit(np.zeros((2, 2)))
    calls.clear()
    est.save(tmp_path / "run")
    skda.load(tmp_path / "run", model)
    assert not calls


@pytest.mark.filterwarnings("error::skda.FilterWarning")
def test_saving_neither_warns_of_its_trials_nor_uses_up_a_warning(tmp_path):
    step = skda.Map(lambda x, p, rng: x + 0 * rng.poisson(x) - p["u"])
    model = model_with(step, initial=skda.Gaussian([1.0, 1.0]), inputs=["u"])
    est = skda.BootstrapParticleFilter(model, random_state=0)
    blank = xr.Dataset({"y": (("time", "component"), np.full((4, 2), np.nan))}, DATA.coords)
    blank["u"] = "time", [0, 1.0, 5, 0]
    est.fit(blank.isel(time=[0, 1])).save(tmp_path / "run")
    with pytest.warns(skda.FilterWarning, match="negative lam"):
        est.partial_fit(blank.isel(time=[2, 3]))
