"""The gallery's forecasts, at full size, gathered into the manual's tables."""

import re

from tables import example, header, main, printed_by, row


def influenza(admissions):
    weekly = example("weekly_admissions")
    counts = weekly.read_admissions(admissions)
    header("Season", "Forecast", "1 week", "2", "3", "4", "In the 90% interval")
    for year in (2024, 2025):
        season = weekly.score_season(counts, year)
        for name, (*scores, inside) in season.iterrows():
            label = f"{year}-{year % 100 + 1}" if name == "skda" else ""
            row(label, name, *(f"{score:.1f}" for score in scores), f"{inside:.0%}")


def river():
    pattern = r"(\d+), day (\d+): efficiency (\S+), persistence (\S+); 90% intervals cover (\S+)"
    lines = re.findall(pattern, printed_by("river"))
    header("Year", "Days ahead", "skda", "Persistence", "In the 90% interval")
    for cells in lines:
        row(*cells)


if __name__ == "__main__":
    main(influenza, river)
