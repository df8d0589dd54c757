"""The gallery's experiments from papers, at full size, gathered into the manual's tables."""

import re
from functools import cache

from tables import header, main, printed_by, row


@cache
def tables_of(name, *arguments):
    """Each table that an example prints, as rows of cells. The first row is its header."""
    blocks = re.split(r"\n\n", printed_by(name, *arguments))
    lines = [[own for own in block.splitlines() if own.startswith("|")] for block in blocks]
    return [
        [[cell.strip() for cell in line.split("|")[1:-1]] for line in own if "| --- |" not in line]
        for own in lines
        if own
    ]


def median(cell):
    return cell.partition(" (")[0]


def united_cases():
    """For each case, each method's state RMSE and parameter error. One run serves both tables."""
    systems, cases = {"sir": "SIR", "fokker_planck": "Fokker-Planck", "lorenz96": "Lorenz-96"}, {}
    for (system, *_), *lines in tables_of("united_filter", "--whole"):
        for case, method, *cells in lines:
            own = cases.setdefault(f"{systems[system]}, {case}", {})
            own[method.partition(" {")[0]] = [median(cell) for cell in cells]
    return cases


def united():
    columns = {
        "`UnitedFilter`": "UnitedFilter",
        "The published parameter step": "published parameter step",
        "`AugmentedEnKF`": "AugmentedEnKF, untuned",
        "The same, tuned": "AugmentedEnKF",
    }
    cases = united_cases()
    header("Problem", *columns)
    for case, found in cases.items():
        row(case, *(found[method][1] or "blows up" for method in columns.values()))


def united_whole():
    def cell(found, method):
        if method not in found:
            return "not run"
        state, parameters = found[method]
        return "blows up" if re.search("bl[eo]w", state) else f"{state}; {parameters}"

    # One over the sensor's variance, where it is not 2,500.
    enough = {"SIR, noise 0.01": 10_000, "SIR, noise 0.05": 400, "SIR, noise 0.1": 100}
    enough["Lorenz-96, 200 variables"] = 400
    cases = united_cases()
    header("Problem", "Published, 100 steps", "With enough steps", "Softened", "The paper's rival")
    for case, found in cases.items():
        forms = "100 steps", f"{enough.get(case, 2500)} steps", "softened schedule"
        methods = *(f"whole, {form}" for form in forms), "the paper's AugmentedEnKF"
        row(case, *(cell(found, method) for method in methods))


def rao_blackwell():
    ((_, *lines),) = tables_of("rao_blackwell")
    header("Filter", "sigma", "rho", "beta", "Worst miss, in sds")
    for label, *estimates, miss, _ in lines:
        has_collapsed = all(own.endswith("± 0.00") for own in estimates)
        row(label, *estimates, "collapsed" if has_collapsed else f"{float(miss):g}")


def neural():
    ((_, *problems),) = tables_of("neural_filter")
    filters = (
        "neural",
        'the same, `guidance="damped"`',
        'the same, `method="published"`',
        "ensemble score, 100 members",
        "the same, `shock_recovery=False`",
        "ensemble Kalman, 1,000 members",
        "auxiliary, 10,000 particles",
    )
    header(
        "Filter", "Double well", "Bearing only", "Cubic Lorenz-96, 10 variables", "100 variables"
    )
    for cells in zip(filters, *(problem[1:] for problem in problems), strict=True):
        row(*(re.sub(r"stopped in (\d+) runs", r"stops in \1 of 5", cell) for cell in cells))


def windows():
    lorenz, neuron = tables_of("window_study", "--published", "--cases", "16")
    others = "Wasserstein", "Parameter RMSE"
    header("Method", "Lorenz-63: log-likelihood", *others, "FitzHugh-Nagumo: the same", *others)
    for left, right in zip(lorenz[1:], neuron[1:], strict=True):
        row(*left[:4], *right[1:4])


def kolmogorov():
    ((_, *lines),) = tables_of("kolmogorov", "two-core")
    header("Method", "State RMSE", "Spread", "Re RMSE", "Correlation with Re", "Equation loss")
    for label, error, spread, *rest in lines:
        row(label, error, "" if label == "bicubic" else spread, *rest[:3])


if __name__ == "__main__":
    main(united, united_whole, rao_blackwell, neural, windows, kolmogorov)
