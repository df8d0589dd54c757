"""Every snippet of the manual runs, and every example at a small size."""

import importlib
import os
import re
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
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
        ("united_filter", "--times 2", 3),
        ("rao_blackwell", "--particles 200 --end 0.2", 2),
        ("neural_filter", "--times 1 --seeds 1", 1),
        ("window_study", "--cases 1 --effort 0.001 --steps 4 --particles 2000 --published", 1),
        ("kolmogorov", "smoke", 2),
    ],
)
@pytest.mark.slow
def test_examples_draw_their_figures(name, arguments, n_figures, tmp_path):
    with parallel_config("sequential"):
        importlib.import_module(name).main([*arguments.split(), "--output", str(tmp_path)])
    assert len(list(tmp_path.rglob("*.png"))) == n_figures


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
