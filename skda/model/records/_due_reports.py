"""When a total's future reports fall due, by the spacing of its latest ones."""

import numpy as np

from skda.labels._coordinates import is_numeric
from skda.labels.time._calendar import (
    BUSINESS_DAYS,
    MONTHS,
    counted_on,
    counted_since,
    gaps_by,
    off_wall,
    on_wall,
)
from skda.labels.time._clock import Clock

# Shares of a spacing: by how much months differ, a report's jitter, and rounding.
ALIKE, REPORT_JITTER, ROUNDING = 0.12, 0.02, 1e-6


def due_before(
    reports: np.ndarray, labels: np.ndarray, clock: Clock, origin: np.ndarray
) -> tuple[np.ndarray, float]:
    """For each label, the latest report that was due before it; and by how much that may be off.

    ``reports`` are two or more rising model times, whose median gap goes on. So are the results.
    """
    gaps = np.diff(reports)
    usual = gaps[abs(gaps / _median(gaps) - 1) <= ALIKE]
    spacing, scatter = usual.mean(), 2 * np.ptp(usual)
    slack = scatter + ROUNDING * spacing
    if scatter > ROUNDING * spacing:
        slack = np.clip(scatter, REPORT_JITTER * spacing, ALIKE * spacing)
        # The error of a mean gap would add up, and reports are due at round intervals.
        units = [1.0] if is_numeric(labels) else [clock.in_units(s) for s in (86_400, 3600, 60)]
        rounded = (unit * round(spacing / unit) for unit in units)
        spacing = next((r for r in rounded if abs(r - spacing) <= min(scatter, slack)), spacing)
    if labels.dtype.kind in "MO":
        dates = np.concatenate([clock.later(origin, time, np.ones(1, int)) for time in reports])
        if measure := _calendar_measure(dates, gaps, clock):
            last, zone = on_wall(dates[-1:], clock.zone), clock.zone
            past, ahead = (counted_since(last, on_wall(t, zone), measure) for t in (dates, labels))
            count = _median(np.diff(past).round())
            share = ROUNDING + 2 * abs(past - past.round()).max() / count
            due = counted_on(last, count * _n_passed(ahead / count - share), measure)
            return np.array(clock.model_time(off_wall(due, zone), origin)), share * spacing
        if clock.zone and spacing >= 23 * (hour := clock.in_units(3600)):  # summer time
            slack += hour
    elapsed = np.array(clock.model_time(labels, origin)) - reports[-1]
    return reports[-1] + spacing * _n_passed((elapsed - slack) / spacing), slack


def _calendar_measure(dates: np.ndarray, gaps: np.ndarray, clock: Clock) -> str | None:
    """Months or business days, if the dates go by those and not by a fixed length of time."""
    if np.isfinite(gaps_by(MONTHS, dates, clock.zone)).all():
        # Four weeks are nearly a month, and July is as long as August.
        local = on_wall(dates, clock.zone)
        months = counted_since(local[:1], local, MONTHS)
        days = (gaps / clock.in_units(86_400)).round()
        if abs(months - months.round()).max() < 0.01 or np.ptp(days):
            return MONTHS
    counts = gaps_by(BUSINESS_DAYS, dates, clock.zone)
    skips_weekends = (gaps / clock.in_units(86_400) > counts + 1).any()
    is_daily = np.isfinite(counts).all() and _median(counts) == 1
    return BUSINESS_DAYS if is_daily and skips_weekends else None


def _median(values: np.ndarray) -> float:
    """The lower one, since a skipped report lengthens a gap."""
    return float(np.quantile(values, 0.5, method="lower"))


def _n_passed(spacings: np.ndarray) -> np.ndarray:
    return (np.ceil(spacings) - 1).clip(min=0)
