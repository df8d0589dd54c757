"""Rewrite the outputs and the pictures that the manual shows under its snippets.

A ``text`` block right after a snippet holds what it prints. An image right after either holds the
figure that it draws.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
_SNIPPET = re.compile(
    r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?(?:\n!\[[^\]]*\]\(([^)]*)\))?", re.DOTALL
)


class Snippet(NamedTuple):
    code: str
    shown: str | None
    picture: str | None
    place: tuple[int, int]


def snippets(page):
    return [
        Snippet(*found.groups(), found.span(2)) for found in _SNIPPET.finditer(page.read_text())
    ]


def run(page, namespace):
    """In the current folder: each snippet, with what it has printed.

    DAPPER's is left out, since it needs an environment of its own.
    """
    shutil.copy(ROOT / "docs" / "nile.csv", ".")
    for snippet in snippets(page):
        if not snippet.code.startswith("# DAPPER"):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(snippet.code, page.name, "exec"), namespace)
            yield snippet, printed.getvalue()


def rewrite(page):
    text, pieces, done = page.read_text(), [], 0
    for snippet, printed in run(page, {"__name__": "snippet"}):
        if snippet.shown is not None:
            lines = (f"{line.rstrip()}\n" for line in printed.splitlines())
            pieces += [text[done : snippet.place[0]], *lines]
            done = snippet.place[1]
        if snippet.picture:
            plt.savefig(page.parent / snippet.picture, dpi=80)
        plt.close("all")
    page.write_text("".join([*pieces, text[done:]]))


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
            if any(own.shown is not None or own.picture for own in snippets(page)):
                rewrite(page)
