"""Seeds, tuning and table output that the benchmarks share.

In the manual, a table stands under its marker: a line that holds just its command, in backticks,
and a colon. ``main`` puts the rows that a benchmark prints in that table's place.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import ParameterGrid

import skda

EXAMPLES = Path(__file__).resolve().parents[1]
PAGES = EXAMPLES.parent / "docs" / "benchmarks"
MARKED_TABLE = re.compile(
    r"^`python examples/benchmarks/(?P<script>\w+\.py) (?P<name>\w+)[^`\n]*`:\n\n"
    r"(?P<table>(?:\|.*\n)+)",
    re.MULTILINE,
)
REPORT_SEEDS = range(5)
TUNING_SEEDS = range(100, 103)
# Values at which a setting's own range ends. A radius of one reaches no neighbour.
NATURAL_ENDS = {
    "localization_radius": [1, np.inf],
    "inflation": [1],
    "parameter_relaxation": [0, 1],
}
_lines = []  # of the table that is being printed


def over_seeds(trial, seeds=REPORT_SEEDS, **settings):
    """``trial(seed, **settings)`` for each seed, in two processes. A blow-up scores infinity."""
    results = Parallel(2)(delayed(_quietly)(trial, seed, settings) for seed in seeds)
    return np.array(np.broadcast_arrays(*results))


def _quietly(trial, seed, settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skda.FilterWarning)
        try:
            return np.atleast_1d(trial(seed, **settings))
        except FloatingPointError:
            return np.array([np.inf])


def tune(trial, grid, seeds=TUNING_SEEDS, final_seeds=()):
    """The settings with the least median first result, on seeds that are never reported.

    The best few meet again on ``final_seeds``, since the very best may rest on luck.
    """

    def ranked(candidates, seeds):
        return sorted(candidates, key=lambda s: np.median(over_seeds(trial, seeds, **s)[:, 0]))

    finalists = ranked(ParameterGrid(grid), seeds)
    finalists = finalists[: np.clip(len(finalists) // 3, 2, 8)]
    best = (ranked(finalists, final_seeds) if final_seeds else finalists)[0]
    for name, value in best.items():
        if value in (grid[name][0], grid[name][-1]) and value not in NATURAL_ENDS.get(name, ()):
            print(f"{name}={value} lies on the edge of its grid, so a better one may lie beyond.")
    return best


def figure(value, digits=3):
    """So many significant digits, with no exponent."""
    if not np.isfinite(value):
        return str(float(value))
    rounded = f"{value:.{digits - 1}e}"
    return f"{float(rounded):,.{max(digits - 1 - int(rounded.partition('e')[2]), 0)}f}"


def summary(values, digits=3):
    """The median and the range. Infinity or NaN stands for a blow-up."""
    values = np.where(np.isnan(values), np.inf, values)
    low, median, high = (figure(own(values), digits) for own in (np.min, np.median, np.max))
    if low == "inf":
        return "blows up"
    if median == "inf":
        return f"{low} to a blow-up"
    return f"{median} ({low} to a blow-up)" if high == "inf" else f"{median} ({low}-{high})"


def row(*cells):
    _lines.append("|" + "".join(f" {cell} |" if str(cell) else " |" for cell in cells))
    print(_lines[-1], flush=True)


def header(*cells):
    print()
    _lines.clear()
    row(*cells)
    row(*["---"] * len(cells))


def example(name):
    """A module of ``examples``."""
    if str(EXAMPLES) not in sys.path:
        sys.path.append(str(EXAMPLES))
    return importlib.import_module(name)


def printed_by(name, *arguments):
    """What an example prints. Its output folder is new, so it finds no earlier run's results."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as text:
        example(name).main([*arguments, "--output", folder])
    print(text.getvalue())
    return text.getvalue()


def write(script, name, lines):
    """Replace the table under this benchmark's marker. Returns its page, or None if it has none."""
    for page in sorted(PAGES.glob("*.md")):
        text = page.read_text("utf-8")
        for found in MARKED_TABLE.finditer(text):
            if found.group("script", "name") == (script, name):
                start, end = found.span("table")
                page.write_text(text[:start] + "\n".join(lines) + "\n" + text[end:], "utf-8")
                return page
    return None


def main(*benchmarks, printed_only=()):
    """Run the benchmarks that the command line names, or all, and write each one's table.

    Those in ``printed_only`` have no table in the manual, and run only by name. A benchmark's
    parameters are options: a flag if the default is False, and a file if there is no default.
    """
    by_name = {own.__name__: own for own in (*benchmarks, *printed_only)}
    wanted = {name: inspect.signature(own).parameters for name, own in by_name.items()}
    defaults = {key: own.default for keys in wanted.values() for key, own in keys.items()}
    files = [key for key, default in defaults.items() if default is inspect.Parameter.empty]
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"any of {list(by_name)}")
    for key, default in defaults.items():
        if key in files:
            parser.add_argument(f"--{key}", type=Path, metavar="FILE")
        elif default is False:
            parser.add_argument(f"--{key}", action="store_true")
    options = vars(parser.parse_args())
    names = options.pop("names")
    if unknown := [name for name in names if name not in by_name]:
        parser.error(f"{unknown} is not among {list(by_name)}")
    for name in names or [own.__name__ for own in benchmarks]:
        given = {key: options[key] for key in wanted[name] if key in options}
        if missing := [key for key, value in given.items() if value is None]:
            print(f"Skipped {name}, which needs --{missing[0]} FILE.")
            continue
        _lines.clear()
        by_name[name](**given)
        page = _lines and write(Path(inspect.getfile(by_name[name])).name, name, _lines)
        print(f"Wrote the table into {page.name}." if page else f"No table was written for {name}.")
