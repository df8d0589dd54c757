"""The package as a whole: its public names, and what it must not use or change."""

import ast
import inspect
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

from sklearn.base import BaseEstimator

import skda

ROOT = Path(__file__).parents[2]
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "skda").rglob("*.py")}
PUBLIC = [getattr(skda, name) for name in skda.__all__]
ESTIMATORS = [c for c in PUBLIC if isinstance(c, type) and issubclass(c, BaseEstimator)]


def changes_since_the_release():
    """The names and the arguments that are gone, or have another place or default."""
    for line in (ROOT / "tests" / "fixtures" / "released_api.txt").read_text().splitlines():
        path, _, arguments = line.partition("(")
        item = skda
        for name in path.split(".")[1:]:
            item = getattr(item, name, None)
        if item is None:
            yield path, name
        elif arguments:
            then = ast.parse(f"def f({re.sub('<[^>]*>', '...', arguments)}: ...").body[0].args
            yield from ((path, name) for name in changed_arguments(then, item))


def changed_arguments(then, function):
    now = {n: p for n, p in inspect.signature(function).parameters.items() if n != "self"}
    yield from (a.arg for k, a in enumerate(then.args) if list(now)[k : k + 1] != [a.arg])
    named = [*zip(then.args[::-1], then.defaults[::-1], strict=False)]
    for argument, default in [*named, *zip(then.kwonlyargs, then.kw_defaults, strict=True)]:
        # pytest --device changes that default.
        is_plain = isinstance(default, ast.Constant) and argument.arg != "device"
        own = now.get(argument.arg)
        if own is None or (is_plain and default.value not in (..., own.default)):
            yield argument.arg


def test_a_released_name_changes_only_with_an_upgrade_step():
    log = (ROOT / "CHANGELOG.md").read_text()
    breaks = log[log.index("### What breaks") :].split("\n### ")[0]
    changes = list(changes_since_the_release())
    assert ("skda.EnsembleKalmanFilter", "n_members") in changes
    assert [(path, name) for path, name in changes if not re.search(rf"`{name}\b", breaks)] == []


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r":: skda\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert set(skda.__all__) <= set(listed)


def test_the_settings_that_estimators_share_have_one_default():
    defaults = defaultdict(set)
    for cls in ESTIMATORS:
        for name, parameter in inspect.signature(cls).parameters.items():
            defaults[name].add(repr(parameter.default))
    shared = "outlier_threshold executor compile on_failure max_history max_delay random_state"
    for name in [*shared.split(), "device", "verbose", "max_reruns", "coarsen", "resampling"]:
        assert len(defaults[name]) == 1, name


def uses(pattern):
    nodes = ((path, node) for path, tree in SOURCES.items() for node in ast.walk(tree))
    kinds = ast.Attribute | ast.Name | ast.Import | ast.ImportFrom
    texts = ((path.name, ast.unparse(node)) for path, node in nodes if isinstance(node, kinds))
    return {(name, found[0]) for name, text in texts if (found := re.search(pattern, text))}


def test_one_private_call_of_torch_is_used():
    found = uses(r"\b(torch|scipy|sklearn|dask|Distribution|Tensor)(\.\w+)*(\.| import )_[^\W_]\w*")
    assert found == {("_draws.py", "torch._standard_gamma")}


def test_no_code_is_made_or_read_at_run_time():
    assert not uses(r"(^|import )(exec|eval|dis|copyreg)$|\.(__code__|co_\w+)$")


def test_no_imports_run_in_a_circle():
    """Those within functions and for type checkers count too."""
    imports = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): {
            name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        for path, tree in SOURCES.items()
    }
    assert "skda.base._protocol" in imports["skda.base._loop"]
    TopologicalSorter(imports).prepare()
