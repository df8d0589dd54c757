"""The manual's benchmark tables, and the scripts that write them."""

import ast
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import tables

TEXTS = [page.read_text("utf-8") for page in sorted(tables.PAGES.glob("*.md"))]
PAGE = f"""Before.
`python examples/benchmarks/other.py size`:

| Other script |
| --- |

`python examples/benchmarks/{Path(__file__).name} sizes`:

| Longer name |
| --- |

`python examples/benchmarks/{Path(__file__).name} size --record FILE`:

| Old |
| --- |
| 1 |
| 2 |

After, ± 1.
"""


def scripted():
    """What each script hands to ``main``. Its source is read, since importing it needs peers."""
    for script in (tables.EXAMPLES / "benchmarks").glob("*.py"):
        for node in ast.walk(ast.parse(script.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "main":
                yield from ((script.name, ast.unparse(name)) for name in node.args)


def test_each_benchmark_has_one_marker_and_each_marker_a_benchmark():
    markers = [m.group("script", "name") for t in TEXTS for m in tables.MARKED_TABLE.finditer(t)]
    assert markers and sorted(markers) == sorted(scripted())


def test_every_table_stands_under_a_marker():
    for text in TEXTS:
        assert not re.findall(r"^\|.*", tables.MARKED_TABLE.sub("", text), re.MULTILINE)


def size(record, retune=False):
    tables.header("File", "Tuned", "Empty")
    tables.row(record, retune, "")
    if record.name == "broken":
        raise OSError


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs ``size`` with a command line, and returns the page."""
    (tmp_path / "page.md").write_text(PAGE, "utf-8")
    monkeypatch.setattr(tables, "PAGES", tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["script", *arguments])
        tables.main(size)
        return (tmp_path / "page.md").read_text("utf-8")

    return run


def test_a_run_replaces_only_its_own_table(run):
    new = "| File | Tuned | Empty |\n| --- | --- | --- |\n| a.csv | True | |\n"
    expected = PAGE.replace("| Old |\n| --- |\n| 1 |\n| 2 |\n", new)
    assert run("size", "--record", "a.csv", "--retune") == expected != PAGE


def test_a_run_that_fails_or_lacks_its_file_writes_nothing(run, capsys):
    with pytest.raises(OSError):
        run("--record", "broken")
    assert run() == PAGE
    assert "needs --record FILE" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("values", "cell"),
    [
        ([0.18, 0.1, 1430], "0.180 (0.100-1,430)"),
        ([1, 2, np.inf], "2.00 (1.00 to a blow-up)"),
        ([22, np.inf], "22.0 to a blow-up"),
        ([np.inf], "blows up"),
    ],
)
def test_a_cell_keeps_its_digits_and_names_a_blow_up(values, cell):
    assert tables.summary(values) == cell
