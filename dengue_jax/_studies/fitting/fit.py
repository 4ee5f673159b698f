"""`fit`: check the request, search, and gather the result."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._data.readers.populations import Population
from ..._errors import InputError, listing, unknown_name, warn
from ..._estimates import FitStatus
from ..._model.model import Model, declared, equations_of
from ..._model.switching import HIDDEN_JUMP
from ..._problem.job import Job
from ..._problem.settings import whole_number
from ..._types import Columns
from ..checks import check_no_arrays
from ..filtering.iterated import ITERATIONS, IteratedFiltering
from ..filtering.job import filter_options
from ..likelihoods import Given
from ..storing import storable_study
from .intervals import MOST_PROFILED
from .joint import best_joint_fit
from .observing import FitRequest, check_assumptions, observations_of
from .problem import FitProblem
from .reports import Reporting, targets_of
from .result import (
    check_names_are_free,
    estimates,
    no_estimates,
    to_dataset,
    variables_of,
    warn_of_failures,
)
from .search import best_fits
from .seasons import warn_of_cut_seasons
from .smoothing import metric_of, penalties_of
from .unknowns import Unknown, free_ranges, unknown_noise, unknown_of, unknown_share
from .weighting import first_weights, reweighted

STARTS, _MOST_STARTS = 4, 1000
QUASI_POISSON, INTERVALS = "quasi_poisson", ("wald", "profile")
# A step of the search takes the cube of the first, and keeps a few squares of it for each series.
_MOST_VALUES, _MOST_CURVATURES = 4000, 50_000_000
_LATE = 28  # days from day 0 to the first report, in which an outbreak may run its course

_FAILURES = {
    FitStatus.NOT_CONVERGED: (
        "The search did not settle for {}. Free fewer parameters, or narrow the ranges."
    ),
    FitStatus.SOLVER_FAILED: (
        "The model could not be solved for {}. Check it with dj.simulate, or narrow the ranges."
    ),
    FitStatus.POOR_FIT: (
        "The fit is no better than a constant for {}. Do not use those estimates; "
        "dj.plot.fitted_cases shows what the model misses."
    ),
}

Share = float | tuple[float, float]
Names = Sequence[str] | Mapping[str, tuple[float, float] | None]


@storable_study
def fit(
    model: Model,
    cases: pd.DataFrame,
    *,
    free: Names | None = None,
    shared: Names | None = None,
    params: Mapping[str, Any] | None = None,
    likelihood: Given = QUASI_POISSON,
    smoothness: float | str | Mapping[str, float | str] | None = None,
    intervals: str | None = INTERVALS[0],
    population: Population | None = None,
    reporting: Share | Mapping[str, Share] = 1.0,
    hold_out: ArrayLike | None = None,
    observed: Mapping[str, str] | None = None,
    by: str | None = None,
    season_start: str | date | None = None,
    burn_in: float = 0,
    starts: int = STARTS,
    particles: int | None = None,
    iterations: int | None = None,
    solver: object = "auto",
    rtol: float | None = None,
    max_step: float | None = None,
    backend: str = "auto",
    devices: Sequence[int | str] | int | str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fit a model to reported counts, for each region and year, season or whole series.

    The `cases` flow is summed over each reporting period and compared with the count by a
    `likelihood`. By default each calendar year is a run of its own from 1 January, or
    from the first day of a week 1 that begins in December. With `by` ``"region"`` or
    `season_start`, a run starts with its first reported period, and forcing keeps to the calendar.

    Parameters
    ----------
    model : Model
        Any model with a flow named ``"cases"``, or any at all with `observed`.
    cases : pandas.DataFrame
        `region`, `start`, `end` (the last day) and `cases`, as `read_cases` gives them. A period
        whose count is NaN is predicted but not fitted. In place of the dates it may have `time`,
        in the model's days from 0, and then `start` for the time at which each period begins.
    free : list or dict, optional
        The parameters or ``initial_<compartment>`` to estimate; in a dict, each with its range
        ``(low, high)`` or None. By default `beta`, `epsilon`, `phase` and `I0`, if the model has
        them. The default range is the model's own, or else a factor of 100 around its value.
        An array, such as the `beta_values` of a `spline`, is estimated whole.
    shared : list or dict, optional
        The values that have one estimate for all regions and seasons, whether in `free` or not.
    params : dict, optional
        Values to hold fixed in place of the model's defaults. One may be a DataArray by `region`,
        `year` or both, or a dict by region.
    likelihood : str or callable, or a dict of them by column
        ``"quasi_poisson"``, or any that `posterior` takes. Its own parameter, such as
        ``cases_size``, is estimated too, unless `params` fixes it.
    smoothness : float or "auto", or a dict of them by array
        The weight of a penalty on the squared second differences of each free spline's values.
    intervals : {"wald", "profile"}
        Profile intervals take longer, and follow a likelihood that is skewed.
    population : float, mapping, pandas.Series or path, optional
        A number, or a mapping or table by region, year or both; by default the `population`
        column of `cases`. It multiplies a model in fractions, and otherwise sets the parameter
        `N_h`, `N` or `population`, or else the one that the starting values add up to.
    reporting : float or (float, float), or a dict of them by column
        The share of cases that is reported, or a range within which to estimate it.
    hold_out : array of bool, optional
        For each row of `cases`, whether to predict it rather than fit it.
    observed : dict, optional
        For each column to fit, the name of a flow, which is summed over the period, or of a
        compartment or observable, which is read on its last day. ``"I[north]"`` is an element of
        an array and ``"I[:]"`` its total; or a column named after its dim gives each row's element.
    by : {"year", "region"}, optional
        ``"region"`` fits one run through all of a region's data.
    season_start : str or date, optional
        Fit each season from this month and day, such as ``"07-01"``, or with ``"auto"`` from each
        region's quietest time. A season has the `year` in which it starts.
    burn_in : float
        Start each run this many days earlier, so that it has settled when the reports begin.
    starts : int
        Searches for each series. The best is kept.
    particles, iterations : int, optional
        Fit the stochastic model by iterated filtering, with so many particles, in 50 passes by
        default. The likelihood is then by default the negative binomial, and `solver`, `dt` and
        `seed` are as in `particle_filter`, and `intervals` may be None. See
        docs/particle-filter.md.
    solver, rtol, max_step, backend, devices, **options
        As in `sweep`, `client` included. The table sets the times.
    store, overwrite
        Also save the result, as `save` does.

    Returns
    -------
    xarray.Dataset
        By `region` and `year`: each estimate, such as `beta`, with `beta_low` and `beta_high` (its
        95% interval), `beta_on_bound`, `beta_unidentified` and `beta_trades_with`; `r0` and
        `r0_periodic`, if the model defines them; `r_squared`, `deviance`, `dispersion`,
        `population` and `status` (0 is fine; see its ``flag_meanings``). An array's estimate has
        its dims too, and a shared one has no `region` or `year`.
        Also by `period`: `observed_cases`, `held_out`, and `fitted_cases` with its 95% band,
        `fitted_cases_low` and `fitted_cases_high`; likewise for any other column. `fitted_params`
        turns one series into ``params=`` for `sweep`.

    Examples
    --------
    >>> fit = dj.fit(dj.models.sei_asei, dj.chiang_mai_cases().query("start.dt.year == 2013"))
    >>> round(fit["beta"].item(), 2), round(fit["r_squared"].item(), 2)
    (0.23, 0.96)
    """
    starts = whole_number("starts", starts, most=_MOST_STARTS)
    options |= {"solver": solver, "rtol": rtol, "max_step": max_step}
    options |= {"backend": backend, "devices": devices, "burn_in": burn_in}
    if particles is not None:
        options["solver"] = None if solver == "auto" else solver
        likelihood = "negative_binomial" if _is_quasi(likelihood) else likelihood
        of_filters = filter_options(options)
        if intervals not in (INTERVALS[0], None):
            raise InputError("For a profile with particles=, give dj.particle_filter a grid.")
    elif iterations is not None:
        raise InputError("iterations= is for iterated filtering. Give particles= too.")
    problem = problem_of(
        model,
        cases,
        free,
        params,
        population,
        reporting,
        hold_out,
        observed,
        by,
        season_start,
        shared=shared,
        likelihood=likelihood,
        smoothness=smoothness,
        **options,
    )
    is_optional = intervals is None and particles is not None
    if not is_optional and (not isinstance(intervals, str) or intervals not in INTERVALS):
        raise unknown_name("kind of intervals", intervals, INTERVALS)
    if (by_profile := intervals == "profile") and problem.size > MOST_PROFILED:
        raise InputError(
            f"Profiles take at most {MOST_PROFILED} values in a series, and there are "
            f"{problem.size:,}. Use intervals='wald', or fewer knots."
        )
    _warn_of_doubts(model, problem)
    status = _status_of_data(problem)
    if particles is not None:
        passes = ITERATIONS if iterations is None else iterations
        filtering = IteratedFiltering(model, problem, particles, passes, of_filters)
        return _by_filtering(problem, filtering, status, starts, intervals is not None)
    arrays, is_movable = no_estimates(problem), True
    if (series := np.flatnonzero(status == FitStatus.OK)).size:
        problem = replace(problem, joined=len(series))
        best = (best_joint_fit if problem.shared else best_fits)(problem, series, starts)
        solved = np.isfinite(best.objective)
        status[series[~solved]] = FitStatus.SOLVER_FAILED
        if (series := series[solved]).size:
            problem, best = reweighted(problem, series, best.rows(solved))
            for name, values in estimates(problem, series, best, by_profile).items():
                arrays[name][series] = values
            # A user's function may scale what is expected, which is then no mean of the reports.
            if all(x.family for x in problem.data.likelihoods.values()):
                status[arrays["r_squared"] <= 0] = FitStatus.POOR_FIT
            status[series[~best.converged]] = FitStatus.NOT_CONVERGED
            is_movable = problem.data.is_movable(series, problem.inputs(best.unit))
    warn_of_failures(problem.data, status, _FAILURES)
    return to_dataset(problem, arrays | {"status": status}, is_movable, str(intervals))


def _by_filtering(
    problem: FitProblem,
    filtering: IteratedFiltering,
    status: np.ndarray,
    starts: int,
    with_intervals: bool,
) -> xr.Dataset:
    arrays, added, attrs = filtering.fitted(status, starts, with_intervals=with_intervals)
    series = np.flatnonzero(np.isfinite(arrays["log_likelihood"]))
    inputs = {x.name: arrays[x.name][series] for x in problem.free}
    is_movable = problem.data.is_movable(series, inputs)
    result = to_dataset(
        problem, arrays | {"status": status}, is_movable, "sampled" if with_intervals else ""
    )
    return result.assign(added).assign_attrs(attrs)


def problem_of(
    model: Model,
    cases: object,
    free: object = None,
    params: Mapping[str, float] | None = None,
    population: Population | None = None,
    reporting: object = 1.0,
    hold_out: ArrayLike | None = None,
    observed: object = None,
    by: object = None,
    season_start: object = None,
    *,
    shared: object = None,
    likelihood: object = QUASI_POISSON,
    smoothness: object = None,
    **options: object,
) -> FitProblem:
    """Check the arguments of `fit`."""
    if observed is None and not set(declared(model).dims) & set(getattr(cases, "columns", ())):
        check_no_arrays(model, "fit", "Tie columns to its elements with observed=.")
    likelihood = None if _is_quasi(likelihood) else likelihood
    data_options = {"observed": observed, "population": population, "hold_out": hold_out}
    request = FitRequest.of(model, cases, params, options, likelihood, **data_options)
    reported = Reporting.of(reporting, targets_of(equations_of(model), observed, cases))
    shares = tuple(unknown_share(name, ends) for name, ends in reported.unknown.items())
    ranges, common = free_ranges(request, free, shared, reported.unknown)
    inputs = [name for name in ranges if name not in request.free_noise]
    unknowns: list[Unknown] = []

    def ends(defaults: Columns, in_fractions: bool) -> dict[str, np.ndarray]:
        unknowns.extend(unknown_of(model, x, ranges[x], defaults[x], in_fractions) for x in inputs)
        return {x.name: np.multiply.outer([x.low, x.high], np.ones(x.shape)) for x in unknowns}

    data = observations_of(request, inputs, ends, by, season_start)
    data.check_possible(whole=False)
    data.reports.refuse(
        (data.reports.values < 0).any(axis=1) & (not data.likelihoods),
        "has a negative count",
        "Correct that row, or use likelihood='normal'.",
    )
    noises = [unknown_noise(data, k, x, ranges.get(k)) for k, x in request.free_noise.items()]
    every, count = [*unknowns, *shares, *noises], len(data.seasons.times)
    size = sum(x.size for x in every)
    if size > _MOST_VALUES or count * size**2 > _MOST_CURVATURES:
        raise InputError(
            f"There are {size:,} values to estimate in each of {count:,} series; the most for that "
            f"many series is {min(_MOST_VALUES, math.isqrt(_MOST_CURVATURES // count)):,}. Free "
            "fewer, or fit fewer series at a time."
        )
    implied = {}
    for name in ("r0", "r0_periodic"):  # a job each, so that one cannot fail the other
        with suppress(InputError):  # no infected compartments, or forcing that does not repeat
            settings = data.job.settings.placed_alike(
                outputs=[name], params=data.job.settings.params, max_step=data.job.settings.max_step
            )
            implied[name] = Job(model, data.varied, settings)
    penalties = penalties_of(model, smoothness, unknowns)
    problem = FitProblem(
        data,
        tuple(unknowns),
        reported,
        shares,
        implied,
        first_weights(data),
        tuple(noises),
        common,
        penalties,
        {x.name: np.full(count, x.weight) for x in penalties},
        metric=metric_of(model, every),
    )
    check_names_are_free(data, [name for name, _ in variables_of(problem)])
    return problem


def _is_quasi(likelihood: object) -> bool:
    return isinstance(likelihood, str) and likelihood == QUASI_POISSON


def _status_of_data(problem: FitProblem) -> np.ndarray:
    seasons, is_quasi = problem.data.seasons, not problem.data.likelihoods
    # An array needs no report for each entry: those that lack one are named as unidentified.
    own = sum(x.name not in problem.shared for x in problem.unknowns)
    reasons = {
        FitStatus.NO_DATA: np.isnan(seasons.observed).all(1),
        FitStatus.NO_POPULATION: problem.data.lacks_people,
        # The dispersion takes one more count than the estimates do.
        FitStatus.TOO_FEW_PERIODS: problem.used.sum(1) < max(own + (is_quasi and own > 0), 1),
        FitStatus.NO_CASES: ~problem.observed.any(1) & (own > 0),
    }
    return np.select(list(reasons.values()), list(reasons), FitStatus.OK).astype(np.int8)


def _warn_of_doubts(model: Model, problem: FitProblem) -> None:
    data, seasons = problem.data, problem.data.seasons
    check_assumptions(model, data)
    equations = data.job.function.equations
    if moving := [
        x.name for x in problem.free if equations.moves_a_hidden_jump(x.name, through_state=True)
    ]:
        warn(
            f"The estimates of {listing(moving, 3)} may be wrong: {model.name} {HIDDEN_JUMP} "
            "dj.posterior needs no derivatives."
        )
    unseen = (seasons.held_out.sum(1) > 0) & (seasons.used.sum(1) == 0)
    if data.cut.by_year and unseen.any():
        warn(
            f"Each year is a fit of its own, so nothing is predicted where all of one is held out, "
            f"as in {seasons.named(unseen)}. To forecast from earlier years, pass by='region' "
            "(--by region)."
        )
    if not data.cut.from_new_year:
        return
    warn_of_cut_seasons(data.reports)
    is_reported = ~np.isnan(seasons.by_column(seasons.observed)).all(1)
    first = np.fmin.reduce(
        np.where(is_reported, seasons.labels["start"], np.datetime64("NaT", "s")), 1
    )
    if (late := first - seasons.labels["day_zero"] > np.timedelta64(_LATE, "D")).any():
        warn(
            f"Each run starts on 1 January, but the reports begin over {_LATE} days later in "
            f"{seasons.named(late)}. The model must then hold its outbreak back, which distorts "
            "the estimates. To start at the first report, pass by='region' (--by region) or "
            "season_start=."
        )
