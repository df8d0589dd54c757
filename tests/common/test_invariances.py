"""Eight things that never change an answer, for every estimator that ``estimators.LISTED`` holds.

1. the order of labelled things;  2. the container;  3. units, and the model's scale and origin;
4. rows that hold nothing;  5. the other series in a batch;  6. the split into calls;
7. later data;  8. ``compile``, ``device`` and ``executor``.
"""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from answers import (
    CALLS,
    N_FITTED,
    Subject,
    answers,
    assert_alike,
    assert_same,
    assert_same_in_law,
    estimates,
    inner,
    observations,
    standing,
    usual_answers,
)
from estimators import LISTED, SEARCHES, SMOOTHERS
from generated import KINDS
from sklearn.base import BaseEstimator

import skda

# The sizes are too small for accuracy, which is tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")

# Where an invariance does not apply, and why.
EXEMPT = {
    "scale": {"As published, it diffuses the state in the state's own units.": ["samples"]},
    "series": {
        "They refuse independent series.": ["direct", "rao-blackwell", "neural", *SMOOTHERS]
    },
    "split": {"They have no partial_fit.": SEARCHES},
    "second message": {
        "They have no partial_fit.": SEARCHES,
        "It refuses a message that holds a part of the state.": ["direct"],
    },
    "later data": {"Each estimate rests on the whole record.": [*SMOOTHERS, *SEARCHES]},
}
# Where one seed gives other draws, so that the answers agree only within Monte Carlo error.
OTHER_DRAWS = {
    "state order": LISTED,
    # They look ahead, move particles or take moments once for each row.
    "empty rows": [
        *("auxiliary", "rao-blackwell", "nested", "augmented", "united", "direct", "custom"),
        *("sqrt", "letkf", "score"),  # which match the noise of a whole gap at once
    ],
    # Each call samples the latest states anew.
    "split": SMOOTHERS,
    # So do these; and a station that comes later meets another perturbation.
    "second message": [*SMOOTHERS, "perturbed", "custom"],
}
# This meets every kind of model in every check. The others take the kinds in turn, to save time,
# unless SKDA_THOROUGH is set to a whole number, which also draws other models.
THOROUGH = LISTED if os.environ.get("SKDA_THOROUGH") else ("kalman",)
# The other calls report the numbers of partial_fit.
DISTINCT_CALLS = ("analyze", "smooth", "predict_observations")


def subjects(invariance, kinds=KINDS):
    exempt = {name for names in EXEMPT.get(invariance, {}).values() for name in names}
    for k, name in enumerate(LISTED):
        turn = "tanks" if name in SEARCHES else KINDS[k % len(KINDS)]  # stations slow a search down
        own = kinds if name in THOROUGH else [turn if turn in kinds else kinds[0]]
        # The direct filter takes no other, and many runs of a smoother are quick on no other.
        if name == "direct" or (name in SMOOTHERS and name in OTHER_DRAWS.get(invariance, ())):
            own = ["tanks"]
        yield from ((Subject(name), kind) for kind in own if name not in exempt)


def over(chosen, *more):
    chosen = list(chosen)
    ids = ["-".join([subject.name, *rest]) for subject, *rest in chosen]
    return pytest.mark.parametrize(("subject", "kind", *more), chosen, ids=ids)


def in_turn(chosen, options):
    """Each with one of the options that its kind has, or with all of them."""
    for k, (subject, kind) in enumerate(chosen):
        own = list(options(kind))
        own = own if subject.name in THOROUGH else [own[k // len(KINDS) % len(own)]]
        yield from ((subject, kind, option) for option in own)


def taking(setting):
    return [(s, kind) for s, kind in subjects(setting) if setting in s.example.get_params(False)]


def test_every_public_estimator_is_listed():
    public = [getattr(skda, name) for name in skda.__all__]
    classes = [c for c in public if isinstance(c, type) and issubclass(c, BaseEstimator)]
    listed = {type(Subject(name).example) for name in LISTED}
    listed |= {c.__base__ for c in listed if not c.__module__.startswith("skda.")}
    assert listed >= {c for c in classes if hasattr(c, "predict")} - {skda.Filter, skda.JointFilter}


def shuffled(data):
    rng = np.random.default_rng(0)
    data = data.isel({dim: np.roll(rng.permutation(n), 1) for dim, n in data.sizes.items()})
    return data[list(data)[::-1] or list(data.coords)].transpose(*list(data.dims)[::-1])


@over(subjects("order"))
def test_the_order_of_rows_columns_stations_and_parameters(subject, kind):
    case = subject.case(kind)
    found = answers(subject, case.but(shuffles=True), change=shuffled)
    assert_same(found, usual_answers(subject, case))


def without_empty_rows(case, data):
    return data.drop_sel(time=case.empty_times, errors="ignore")


@pytest.mark.slow
@over(subjects("state order"))
def test_the_order_of_the_state_and_the_sensors_with_no_empty_rows(subject, kind):
    """Either changes the draws, so they share the runs that such a comparison takes."""
    case, large = (
        subject.case(kind, None if subject.name in THOROUGH else "map"),
        subject.enlarged(),
    )
    run = partial(answers, large, calls=DISTINCT_CALLS)
    found = partial(run, case.but(permutes=True), change=partial(without_empty_rows, case))
    assert_alike(subject, found, partial(run, case))


# Runge-Kutta steps draw half of their noise at each end of a gap.
@over(s for s in subjects("empty rows", KINDS[:2]) if s[0].name not in OTHER_DRAWS["empty rows"])
def test_dropping_empty_rows_and_forecast_times(subject, kind):
    if subject.name in ("bootstrap", "regularized"):  # a tempered update reruns the last gap
        subject = subject.with_settings(method="published")
    case, calls = subject.case(kind), set(CALLS) - {"smooth"}  # which goes back row by row
    found = answers(subject, case, change=partial(without_empty_rows, case), calls=calls)
    assert_same(found, usual_answers(subject, case))


def wide(data):
    table = data.drop_dims("tank", errors="ignore").assign(blank=data["time"]).to_dataframe()
    table = table.drop(columns="blank")
    return table.join(data["level"].to_pandas()) if "level" in data else table


def long(data):
    return data.assign(blank=data["time"]).to_dataframe().drop(columns="blank").reset_index()


def columns(table):
    return {name: column.to_numpy() for name, column in table.items()}


LONG = {
    "pandas": long,
    "polars": lambda data: pl.DataFrame(columns(long(data))),
    "dict": lambda data: columns(long(data)),
}
CONTAINERS = {
    "gauges": LONG
    | {"indexed": wide, "series": lambda data: dict(wide(data).items()) or wide(data)},
    "tanks": LONG
    | {"wide": wide, "wide-polars": lambda data: pl.DataFrame(columns(wide(data).reset_index()))},
    "line": LONG,
}


@over(in_turn(subjects("container"), CONTAINERS.get), "container")
def test_the_container(subject, kind, container):
    case = subject.case(kind)
    found = answers(subject, case, contain=CONTAINERS[kind][container])
    assert_same(found, usual_answers(subject, case))


def in_other_units(case, data):
    """What the model gives no units for keeps those of the first rows, so later ones change."""
    conversions = {"K": ("degF", 1.8, -459.67), "km": ("m", 1e3, 0)}
    if data["time"][0] > case.record["time"][0]:
        conversions |= {"m": ("cm", 100, 0), "mg": ("g", 1e-3, 0)}
    data = data.assign_coords(time=data["time"].values.astype("datetime64[s]"))
    for name, array in list(data.variables.items()):
        if array.attrs.get("units") in conversions:
            units, factor, offset = conversions[array.attrs["units"]]
            data[name] = array.dims, factor * array.values + offset, {"units": units}
    return data


def calls_for_other_numbers(subject):
    """``analyze`` seeds any perturbations with the bits of its data, so that cycles differ."""
    return set(CALLS) - ({"analyze"} if subject.name in ("perturbed", "custom") else set())


@over(subjects("units"))
def test_the_units_of_values_and_coordinates(subject, kind):
    case, calls = subject.case(kind), calls_for_other_numbers(subject)
    found = answers(subject, case, change=partial(in_other_units, case), calls=calls)
    assert_same(found, usual_answers(subject, case))


@over(subjects("scale"))
def test_the_scale_and_origin_of_the_model(subject, kind):
    case, calls = subject.case(kind), calls_for_other_numbers(subject)
    assert_same(
        answers(subject, case.but(rescales=True), calls=calls), usual_answers(subject, case)
    )


@pytest.mark.slow
@over(in_turn(subjects("series", ["gauges"]), lambda _: ["rk4", "row", "map"]), "scheme")
def test_the_other_series_in_a_batch(subject, kind, scheme):
    case, large = subject.case(kind, scheme), subject.enlarged()
    # The others have inputs and times of their own: between its steps, if the model allows.
    early, late = (long(case.but(seed=case.seed + k).record) for k in (1, 2))
    late["time"] += pd.Timedelta(hours=0 if scheme == "map" else 7)
    tables = {"a": early[:5], "b": long(case.record), "c": late[4:]}
    table = pd.concat(tables, names=["site"]).reset_index("site").sample(frac=1, random_state=0)

    def run(model, X, own, seed):
        est = inner(large(model, seed).fit(X))
        found = estimates(case, "analysis_", own(est.analysis_))
        if subject.name in THOROUGH:
            found |= estimates(case, "smooth", own(est.smooth(X)))
            found |= observations(case, own(est.predict_observations(X)))
        return found

    def own(result):
        return result.sel(site="b", time=case.record["time"].values)

    together = partial(run, case.model(independent="site"), table, own)
    assert_alike(subject, together, partial(run, case.model(), case.record, lambda result: result))


def assert_streams_as_it_fits(invariance, subject, case, messages, path):
    """It is saved or pickled after each message."""
    draws_differ = subject.name in OTHER_DRAWS[invariance]
    make, model = subject.enlarged() if draws_differ else subject, case.model()

    def streamed(seed):
        est = make(model, seed)
        for k, message in enumerate(messages):
            est.partial_fit(message)
            if k % 2 or isinstance(est, skda.CustomFilter):
                est = pickle.loads(pickle.dumps(est))
            else:
                est.save(path)
                est = skda.load(path, est.model)
        return standing(case, est)

    def whole(seed):
        return standing(case, make(model, seed).fit(case.record))

    assert_same_in_law(streamed, whole) if draws_differ else assert_same(streamed(0), whole(0))


@over(subjects("split"))
def test_any_split_into_calls_with_a_row_that_comes_late(subject, kind, tmp_path):
    case = subject.case(kind)
    rng, late = case.rng("split"), 3
    order = np.insert(np.delete(np.arange(case.n_rows), late), late + rng.integers(1, 4), late)
    cuts = np.sort(rng.choice(range(1, case.n_rows), 3, replace=False))
    cuts = sorted({0, *cuts, order.tolist().index(late), case.n_rows})
    pieces = [
        order[start] if stop == start + 1 else order[start:stop] for start, stop in pairwise(cuts)
    ]
    messages = [case.record.isel(time=rows) for rows in pieces]
    assert_streams_as_it_fits("split", subject, case, messages, tmp_path / "run")


@over(subjects("second message"))
def test_a_second_message_for_the_latest_time(subject, kind, tmp_path):
    case = subject.case(kind)
    first, later = case.record.isel(time=slice(5)), case.record.isel(time=slice(5, None))
    is_held = (first["time"] == first["time"][-1]).reset_coords(drop=True)
    if kind == "gauges":
        first, second = first.assign(far=first["far"].where(~is_held)), first.drop_vars("near")
    else:
        name, dim = ("level", "tank") if kind == "tanks" else ("buoy", "station")
        is_held = is_held & (first[dim] == first[dim].values[1])
        first, second = first.assign({name: first[name].where(~is_held)}), first.isel({dim: [1]})
    messages = [first, second.isel(time=-1), later]
    assert_streams_as_it_fits("second message", subject, case, messages, tmp_path / "run")


@over(subjects("later data"))
def test_the_first_rows_of_a_record_give_the_first_rows_of_its_result(subject, kind):
    case = subject.case(kind).but(n_rows=12)

    def run(data):
        est = subject(case.model()).fit(data)
        predicted = est.predict_observations(data)
        return estimates(case, "analysis_", est.analysis_) | observations(case, predicted)

    assert_same(run(case.record.isel(time=slice(N_FITTED))), run(case.record))


def fitted(subject, case, seed=0, **settings):
    return standing(case, subject(case.model(), seed).set_params(**settings).fit(case.record))


@over(taking("executor"))
def test_the_executor(subject, kind):
    case = subject.case(kind, "map").but(is_black_box=True, n_rows=5)
    subject = subject.with_settings(n_members=8, n_particles=16, n_inner=3)
    if subject.name == "rao-blackwell":  # which would stop with so few particles
        subject = subject.with_settings(method="published")
    with ThreadPoolExecutor(2) as pool:
        found = fitted(subject, case, executor=pool)
    assert_same(found, fitted(subject, case))


@pytest.mark.slow
@over([(Subject("score"), "line"), (Subject("united"), "gauges")])
def test_compile(subject, kind, graphs):
    case = subject.case(kind)
    assert_same(fitted(subject, case, compile=True), fitted(subject, case))
    assert graphs


@pytest.mark.parametrize("device", ["cuda", "mps"])
@over(taking("device"))
def test_the_device(subject, kind, device):
    if not getattr(torch, device).is_available():
        pytest.skip(f"needs {device}")
    case, large = subject.case(kind), subject.enlarged()
    elsewhere = large.with_settings(
        device=device, dtype="float32" if device == "mps" else "float64"
    )
    assert_alike(
        subject,
        *(partial(answers, s, case, calls=DISTINCT_CALLS) for s in (elsewhere, large)),
        1e-3,
    )
