"""Finding years of counts that look wrong."""

from collections import defaultdict

import numpy as np
import pandas as pd

from ...._errors import listing, warn
from ...times.periods import reporting_year
from .subtotals import ENOUGH_CASES, ENOUGH_PERIODS

_NEARLY_A_YEAR = 300  # days; a shorter run of zeros may be the low season


def warn_of_odd_years(cases: pd.DataFrame) -> None:
    """Warn of a year that is a copy of another, and of a year with nothing but zeros."""
    copies: dict[tuple[int, int], list[str]] = defaultdict(list)
    seen: dict[tuple[str, bytes], int] = {}
    empty = []
    counts = cases["cases"].to_numpy()
    days = ((cases["end"] - cases["start"]).dt.days.to_numpy() + 1) * ~np.isnan(counts)
    for (region, year), rows in cases.groupby(["region", reporting_year(cases)]).indices.items():
        values = counts[rows[:52]]  # a copy may lack its original's week 53
        if days[rows].sum() >= _NEARLY_A_YEAR and len(rows) > 1 and np.nansum(counts[rows]) == 0:
            empty.append(f"{region} {year}")
        elif np.nansum(values) >= ENOUGH_CASES and (values > 0).sum() >= ENOUGH_PERIODS:
            original = seen.setdefault((region, values.tobytes()), year)
            if original != year:
                copies[year, original].append(region)
    for (year, original), regions in copies.items():
        warn(
            f"The counts for {year} repeat those for {original} in {len(regions)} "
            f"region{'s' * (len(regions) > 1)}: {listing(regions, 5)}. One year may be a copy."
        )
    if empty:
        warn(f"These years are all zero, and may be missing: {listing(empty, 10)}.")
