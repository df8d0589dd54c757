"""Every snippet of the manual runs, and every example at a small size."""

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

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for code in snippets(page):
        if not code.startswith("# DAPPER"):
            exec(compile(code, page.name, "exec"), namespace)
    plt.close("all")
    assert "skda" in namespace


@pytest.mark.slow
def test_the_dapper_snippet_runs(tmp_path):
    python = ROOT / ".venv/dapper/bin/python"
    if not python.exists():
        pytest.skip("make test installs DAPPER")
    command = [python, "-c", snippets(ROOT / "docs/migrating.md")[0]]
    env = os.environ | {"HOME": str(tmp_path), "MPLBACKEND": "agg"}
    run = subprocess.run(
        command, cwd=tmp_path, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert float(run.stdout.split()[-1]) < 1


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@pytest.mark.parametrize(
    ("name", "arguments", "n_figures"),
    [
        ("influenza", "", 1),
        ("track", "", 1),
        ("weekly_admissions", "", 1),
        ("united_filter", "sir fokker_planck --times 2", 2),
        ("united_filter", "lorenz96 --times 1 --whole", 1),
        ("rao_blackwell", "--particles 200 --end 0.2", 2),
        ("neural_filter", "--times 1 --seeds 1", 1),
        (
            "window_study",
            "--windows 3 25 --cases 1 --effort 0.001 --steps 4 --particles 2000 --published",
            1,
        ),
        ("kolmogorov", "smoke", 2),
        ("fill_gaps", "--gaussian --every 24 --members 2", 1),
    ],
)
@pytest.mark.slow
def test_examples_draw_their_figures(name, arguments, n_figures, tmp_path):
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
