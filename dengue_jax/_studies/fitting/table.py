"""Check a table of reports. Its rows are dated periods, or else times in the model's days."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, unknown_name
from .columns import Target

TIME = "time"
_KEYS = ("region", "start", "end", TIME, "population")


class Reports(NamedTuple):
    """In order of region and time."""

    rows: pd.DataFrame  # region; start and end, or time; and population if it is given
    values: pd.DataFrame  # the same rows, with the observed columns
    held_out: np.ndarray

    @property
    def is_dated(self) -> bool:
        return TIME not in self.rows

    def refuse(self, wrong: pd.Series, problem: str, advice: str = "") -> None:
        if not wrong.any():
            return
        row = self.rows[wrong].iloc[0]
        if self.is_dated:
            which = f"period of {row['region']} from {row['start']:%Y-%m-%d}"
        else:
            which = f"row of {row['region']} at time {row[TIME]:g}"
        raise InputError(f"The {which} {problem}. {advice or 'Correct that row or leave it out.'}")


def checked_reports(
    cases: pd.DataFrame, targets: Mapping[str, Target], hold_out: object
) -> Reports:
    if not isinstance(cases, pd.DataFrame) or not (TIME in cases or {"start", "end"} <= {*cases}):
        raise InputError(
            "cases must be a DataFrame with the columns region, start, end and cases, as from "
            "read_cases. In place of start and end it may have time, in the model's days from 0."
        )
    if cases.empty:
        raise InputError("cases has no rows, so there is nothing to fit.")
    if not cases.columns.is_unique:
        raise InputError("Two columns of cases have the same name. Rename one.")
    for column in targets:
        if column in _KEYS or column not in cases:
            others = [str(name) for name in cases if name not in _KEYS]
            hint = f"The table has {listing(others) or 'no other'}; observed= says which to fit."
            raise unknown_name("column of reports", column, others, hint)
    held_out, cases = _mask(hold_out, cases), cases.reset_index(drop=True)
    try:
        rows, values = _times(cases), cases[list(targets)].astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"start and end must be dates (or time the model's days), and {listing(targets)} "
            f"numbers: {error}"
        ) from None
    rows.insert(0, "region", cases.get("region", "all"))
    if rows.isna().any(axis=None):
        raise InputError("Every row of cases needs a region, and a start and an end or a time.")
    rows["region"] = rows["region"].astype(str)
    if "population" in cases:
        rows["population"] = cases["population"]
    order = rows.sort_values(list(rows.columns[:2])).index
    rows, values = (x.loc[order].reset_index(drop=True) for x in (rows, values))
    reports = Reports(rows, values, held_out[order])
    reports.refuse(np.isinf(values).any(axis=1), "has an infinite count")
    if reports.is_dated:
        _check_periods(reports)
    else:
        _check_times(reports, [column for column, x in targets.items() if x.is_flow])
    return reports


def _times(cases: pd.DataFrame) -> pd.DataFrame:
    if {"start", "end"} <= {*cases}:
        dates = {x: pd.to_datetime(cases[x]).dt.tz_localize(None) for x in ("start", "end")}
        return pd.DataFrame({name: x.dt.normalize() for name, x in dates.items()})
    if not pd.api.types.is_numeric_dtype(cases[TIME]):
        raise TypeError("time holds no numbers")
    return cases[[TIME]].astype(float)


def _check_periods(reports: Reports) -> None:
    rows = reports.rows
    reports.refuse(rows["end"] < rows["start"], "ends before it starts")
    reports.refuse(
        rows["start"] <= rows.groupby("region")["end"].shift(),
        "overlaps the one before (end is a period's last day, not the next's first)",
    )


def _check_times(reports: Reports, flows: list[str]) -> None:
    rows, values = reports.rows, reports.values
    reports.refuse(~rows[TIME].between(0, np.inf, "left"), "is outside a run, which starts at 0")
    reports.refuse(rows.duplicated(["region", TIME]), "is there twice")
    at_start = rows[TIME] == 0
    reports.refuse(
        at_start & (values[flows].fillna(0) != 0).any(axis=1),
        f"has {listing(flows)}, but a flow is counted since the time before, and the run starts "
        "at 0",
        "Give each row the time at which its period ends.",
    )
    values.loc[at_start, flows] = np.nan  # the zero that dj.simulate has there says nothing


def _mask(hold_out: object, cases: pd.DataFrame) -> np.ndarray:
    if hold_out is None:
        return np.zeros(len(cases), bool)
    if isinstance(hold_out, pd.Series) and not hold_out.index.equals(cases.index):
        hold_out = hold_out.reindex(cases.index) if hold_out.index.is_unique else None
    mask = np.asarray(hold_out)
    if mask.dtype != bool or mask.shape != (len(cases),):
        raise InputError(
            "hold_out must be True or False for each row of cases, as in "
            "hold_out=cases['start'].dt.month >= 9."
        )
    return mask
