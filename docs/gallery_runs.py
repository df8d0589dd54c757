"""How the gallery runs each example, and finds the pictures that it has saved."""

import shutil
from pathlib import Path

from joblib import parallel_config
from sphinx_gallery.scrapers import figure_rst

# In the gallery's order. An example with arguments is a long one, and is shown at a small size.
ARGUMENTS = {
    "sea_surface_temperature": "--months 6",
    "fill_gaps": "--gaussian --members 4 --every 2",
    "ocean_analysis": "",
    "influenza": "",
    "weekly_admissions": "",
    "river": "--years 2015",
    "track": "",
    "neural_emulator": "--steps 120 --length 400",
    "united_filter": "sir --times 50",
    "neural_filter": "well --times 14 --seeds 1",
    "rao_blackwell": "--particles 1000 --end 1.5",
    "window_study": "--windows 3 9 --cases 2 --effort 0.05 --steps 48 --particles 8000",
    "kolmogorov": "smoke",
}
_OUTPUT = Path(__file__).resolve().parents[1] / "build" / "gallery"


def arguments(gallery_conf, script):
    name = Path(script["src_file"]).stem
    shutil.rmtree(_OUTPUT / name, ignore_errors=True)
    parallel_config("sequential")  # the gallery itself keeps the cores busy
    return [*ARGUMENTS[name].split(), "--output", str(_OUTPUT / name)]


def pictures(block, script, gallery_conf):
    name = Path(script["src_file"]).stem
    saved = sorted((_OUTPUT / name).rglob("*.png"))
    if not saved:
        raise RuntimeError(f"examples/{name}.py has saved no picture.")
    copies = [shutil.copy(path, next(script["image_path_iterator"])) for path in saved]
    text = f"The command is ``python examples/{name}.py {ARGUMENTS[name]}".strip() + "``."
    if ARGUMENTS[name]:
        text += " That is a small run. The :doc:`benchmarks </benchmarks>` hold the full results."
    return "\n".join(
        [f"\n.. note:: {text}\n", *(figure_rst([c], gallery_conf["src_dir"]) for c in copies)]
    )


def order(filename):
    return list(ARGUMENTS).index(Path(filename).stem)
