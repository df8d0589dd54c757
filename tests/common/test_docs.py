"""Every snippet of the manual runs, and prints what is shown. So does every example."""

import importlib
import os
import re
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from outputs import run, snippets

import skda

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


NUMBER = r"-?\d+\.?\d*"


def words(text):
    return re.sub(NUMBER, "#", text).split()


def numbers(text):
    """Another processor rounds otherwise, and a random filter then takes other draws."""
    return [float(number) for number in re.findall(NUMBER, text)]


@pytest.mark.slow
@pytest.mark.exact_seeds
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for snippet, printed in run(page, namespace):
        if snippet.shown is not None:
            assert words(printed) == words(snippet.shown), printed
            assert numbers(printed) == pytest.approx(numbers(snippet.shown), rel=0.05, abs=0.011)
    plt.close("all")
    assert "skda" in namespace


@pytest.mark.slow
def test_the_dapper_snippet_runs(tmp_path):
    python = ROOT / ".venv/dapper/bin/python"
    if not python.exists():
        pytest.skip("make test installs DAPPER")
    command = [python, "-c", snippets(ROOT / "docs/migrating.md")[0].code]
    env = os.environ | {"HOME": str(tmp_path), "MPLBACKEND": "agg"}
    done = subprocess.run(
        command, cwd=tmp_path, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) < 1


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@pytest.mark.parametrize(
    ("name", "arguments", "n_figures"),
    [
        ("fill_gaps", "--gaussian --members 2 --every 6", 1),
        ("influenza", "", 1),
        ("kolmogorov", "smoke", 2),
        ("rao_blackwell", "--particles 200 --end 0.15", 2),
        ("weekly_admissions", "", 1),
        ("united_filter", "sir --times 2", 1),
        ("united_filter", "fokker_planck --times 2", 1),
        ("united_filter", "lorenz96 --times 1 --whole", 1),
        ("neural_filter", "well bearing cubic10 --times 1 --seeds 1", 1),
        (
            "window_study",
            "--windows 25 --cases 1 --effort 0.001 --steps 4 --particles 1000 --published",
            1,
        ),
    ],
)
@pytest.mark.slow
def test_the_examples_run_at_a_small_size(name, arguments, n_figures, tmp_path, monkeypatch):
    monkeypatch.setitem(skda.NeuralScoreFilter.__init__.__kwdefaults__, "n_train_steps", 4)
    with parallel_config("sequential"):
        importlib.import_module(name).main([*arguments.split(), "--output", str(tmp_path)])
    assert len(list(tmp_path.rglob("*.png"))) == n_figures


@pytest.mark.slow
def test_the_river_example_beats_persistence_on_a_river_of_its_own(tmp_path, capsys):
    river, days = importlib.import_module("river"), pd.date_range("2014-10-01", "2015-02-10")
    rain = np.random.default_rng(0).gamma(0.3, 15, len(days))
    table = pd.DataFrame({"rain": rain, "evaporation": 1.0}, days.rename("time"))
    table["discharge"] = river.build_model().simulate(table.to_xarray(), 0)["discharge"].values
    river.main(["--years", "2015", "--output", str(tmp_path)], table)
    scores = re.findall(r"efficiency (\S+), persistence (\S+);", capsys.readouterr().out)
    assert len(scores) == 2 and all(float(ours) > float(held) for ours, held in scores)
    assert (tmp_path / "river.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_the_published_epidemics_explain_a_steady_record_best_at_its_own_level():
    epidemics, years = importlib.import_module("epidemics"), [1890.0, 1960.0]
    seasons = {f"seas_{k}": 1 / 6 for k in range(6)}
    dacca = pd.DataFrame({"pop": 2.4e6, "dpopdt": 2e4, "trend": 0.0, **seasons}, years)
    london = pd.DataFrame({"pop": 3.4e6, "birthrate": 5.5e4}, years)
    for model, times, level in [
        (epidemics.consett(), [1, 2, 3], 0),
        (epidemics.dacca(dacca), 1891 + np.arange(1, 3) / 12, 2000),
        (epidemics.london(london, 1950), 1950 + 7 * np.arange(3) / 365.25, 45),
    ]:
        near, far = (
            epidemics.trial(0, model, pd.Series(y, pd.Index(times, name="time")), 300)[0]
            for y in (level, 10 * level + 2)
        )
        assert near > max(far, -12 * len(times))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(treespec|does not have many workers|GPU available)")
def test_an_emulator_trained_through_a_filter_forecasts_twice_as_well(tmp_path, capsys):
    arguments = ["--steps", "120", "--length", "400", "--output", str(tmp_path)]
    importlib.import_module("neural_emulator").main(arguments)
    printed = capsys.readouterr().out
    before, after = (
        np.array(re.search(rf" {name} +(.*)", printed)[1].split(), float)
        for name in ("untrained", "trained")
    )
    assert (after < before / 2).all() and (tmp_path / "neural_emulator.png").exists()
