"""`fit`: check the request, search, and gather the result."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._data.readers.populations import Population
from ..._errors import InputError, listing, warn
from ..._model.forcing import Series
from ..._model.model import Model, equations_of
from ..._point.job import Job
from ..._point.settings import Settings, fixed_values, whole_number
from ..._tracing import precision
from ..checks import check_no_arrays
from .counts import Problem
from .estimates import estimates, no_estimates
from .population import check_has_cases, scaling_of
from .result import FitStatus, check_names_are_free, to_dataset
from .search import Optimum, best_fits
from .seasons import checked_cases, to_seasons
from .unknowns import free_ranges, reporting_of, unknown_of

STARTS, _MOST_STARTS = 4, 1000
# Mosquito dynamics hold an explicit solver to steps under a day; this fits sei_asei twice as fast.
SOLVER = "rodas5p"


def fit(
    model: Model,
    cases: pd.DataFrame,
    *,
    free: Sequence[str] | Mapping[str, tuple[float, float] | None] | None = None,
    params: Mapping[str, float] | None = None,
    population: Population | None = None,
    reporting: float | tuple[float, float] = 1.0,
    hold_out: ArrayLike | None = None,
    starts: int = STARTS,
    solver: object = SOLVER,
    rtol: float | None = None,
    max_step: float | None = None,
    backend: str = "auto",
    devices: Sequence[int | str] | int | str | None = None,
) -> xr.Dataset:
    """Fit a model's `cases` flow to reported counts, separately for each region and year.

    The flow is summed over each reporting period and compared with the count by a quasi-Poisson
    likelihood. Day 0 is 1 January, or the first day of a week 1 that begins in December.

    Parameters
    ----------
    model : Model
        Any model with a flow named ``"cases"``.
    cases : pandas.DataFrame
        `region`, `start`, `end` (the last day) and `cases`, as `read_cases` gives them. A period
        whose count is NaN is predicted but not fitted.
    free : list or dict, optional
        The parameters or ``initial_<compartment>`` to estimate; in a dict, each with its range
        ``(low, high)`` or None. By default `beta`, `epsilon`, `phase` and `I0`, if the model has
        them. The default range is the model's own, or else a factor of 100 around its value.
    params : dict, optional
        Values to hold fixed in place of the model's defaults.
    population : float, mapping, pandas.Series or path, optional
        A number, or a mapping or table by region, year or both; by default the `population`
        column of `cases`. It multiplies a model in fractions, and otherwise sets the parameter
        `N_h`, `N` or `population`.
    reporting : float or (float, float)
        The share of cases that is reported, or a range within which to estimate it.
    hold_out : array of bool, optional
        For each row of `cases`, whether to predict it rather than fit it.
    starts : int
        Searches for each series. The best is kept.
    solver, rtol, max_step, backend, devices
        As in `sweep`, but the default solver is the stiff one.

    Returns
    -------
    xarray.Dataset
        By `region` and `year`: each estimate, such as `beta`, with `beta_low` and `beta_high` (its
        95% interval), `beta_on_bound` and `beta_unidentified`; `r0` and `r0_periodic`, if the
        model defines them; `r_squared`, `deviance`, `dispersion`, `population` and `status` (0 is
        fine; see its ``flag_meanings``). Also by `period`: `observed_cases`, `fitted_cases` and
        `held_out`. `fitted_params` turns one series into ``params=`` for `sweep`.
    """
    starts = whole_number("starts", starts, most=_MOST_STARTS)
    options = {
        "solver": solver,
        "rtol": rtol,
        "max_step": max_step,
        "backend": backend,
        "devices": devices,
    }
    problem = problem_of(model, cases, free, params, population, reporting, hold_out, **options)
    status = _status_of_data(problem)
    arrays = no_estimates(problem)
    if (series := np.flatnonzero(status == FitStatus.OK)).size:
        best = best_fits(problem, series, starts)
        solved = np.isfinite(best.deviance)
        status[series[~best.converged]] = FitStatus.NOT_CONVERGED
        status[series[~solved]] = FitStatus.SOLVER_FAILED
        if solved.any():
            found = estimates(problem, series[solved], Optimum(*(x[solved] for x in best)))
            for name, values in found.items():
                arrays[name][series[solved]] = values
    _warn_of_failed_searches(problem, status)
    return to_dataset(problem, _names(params), arrays | {"status": status})


def problem_of(
    model: Model,
    cases: object,
    free: object = None,
    params: Mapping[str, float] | None = None,
    population: Population | None = None,
    reporting: object = 1.0,
    hold_out: ArrayLike | None = None,
    **solver_options: object,
) -> Problem:
    """Check the arguments of `fit`."""
    check_no_arrays(model, "fit", "Fit each region with a model of one place.")
    given, fixed = fixed_values(model, params, None, {}), _names(params)
    equations = equations_of(model)
    check_has_cases(equations)
    rows, ranges = checked_cases(cases, hold_out), free_ranges(model, free, fixed)
    with precision():
        resolved = equations.resolve(jax.tree.map(np.float64, given))
        values = {name: float(value) for name, value in resolved.items()}
    scaling = scaling_of(equations, values, [*fixed, *ranges], rows, population)
    seasons = to_seasons(rows, scaling.people)
    unknowns = tuple(
        unknown_of(model, name, ends, values[name], scaling.in_fractions)
        for name, ends in ranges.items()
    )
    varied = {x.name: np.array([x.low, x.high]) for x in unknowns}
    if scaling.parameter:
        varied[scaling.parameter] = scaling.people.dropna().to_numpy()
    days = seasons.times.max()
    settings = Settings.of(outputs=["total_cases"], days=days, params=params, **solver_options)
    job = Job(model, varied, settings)
    implied = {}
    for name in ("r0", "r0_periodic"):  # a job each, so that one cannot fail the other
        with suppress(InputError):  # no infected compartments, or forcing that does not repeat
            implied[name] = Job(model, varied, settings.placed_alike(outputs=[name], params=params))
    problem = Problem(job, seasons, scaling, unknowns, reporting_of(reporting), implied)
    check_names_are_free(problem.unknowns, fixed)
    for name, forcing in equations.forcings:
        if isinstance(forcing, Series) and not forcing.repeats and len(seasons.years) > 1:
            warn(
                f"Every year is fitted from day 0 of the series for {name}. To give each year its "
                "own values, fit the years one at a time."
            )
    return problem


def _names(params: Mapping[str, float] | None) -> list[str]:
    return [] if params is None else [name for name, _ in params.items()]


def _status_of_data(problem: Problem) -> np.ndarray:
    seasons = problem.seasons
    reasons = {
        FitStatus.NO_DATA: np.isnan(seasons.observed).all(1),
        FitStatus.NO_POPULATION: np.isnan(seasons.people) & problem.scaling.needs_people,
        # The dispersion takes one more count than the estimates do.
        FitStatus.TOO_FEW_PERIODS: seasons.used.sum(1) <= len(problem.unknowns),
        FitStatus.NO_CASES: seasons.observed.sum(1, where=seasons.used) == 0,
    }
    return np.select(list(reasons.values()), list(reasons), FitStatus.OK).astype(np.int8)


def _warn_of_failed_searches(problem: Problem, status: np.ndarray) -> None:
    seasons = problem.seasons
    for code, what, advice in (
        (FitStatus.NOT_CONVERGED, "The search did not settle", "Free fewer parameters"),
        (FitStatus.SOLVER_FAILED, "The model could not be solved", "Check it with dj.simulate"),
    ):
        failed = np.argwhere(status.reshape(len(seasons.regions), -1) == code)
        if names := [f"{seasons.regions[i]} {seasons.years[j]}" for i, j in failed]:
            warn(
                f"{what} for {len(names)} series: {listing(names, 5)}. "
                f"{advice}, or narrow the ranges."
            )
