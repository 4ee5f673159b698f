"""Plan a control campaign: what it averts, and the best one for a budget of effort.

The search is a coarse sweep, whose best campaigns are refined by SLSQP with the solver's gradients.
No campaign that it returns is over its budget.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from .._errors import InputError, unknown_name, warn
from .._model.dims import ByElement
from .._model.forcing import Forcing, Pulse, pulse
from .._model.model import Model, declared, inputs_of
from .._model.quantities import NON_NEGATIVE, Parameter, finite_numbers
from .._problem.features import Purpose
from .._problem.job import STEP, Job
from .._problem.scenarios import has_scenarios, labels_of
from .._problem.settings import Settings, not_negative, positive
from .._problem.stochastic.statistics import Request
from .._status import Status
from .._store.tally import Tally
from .._sweep.crossing import with_labelled
from .._sweep.grid import Grid, Grids, as_grid
from .._sweep.result import (
    as_xarray,
    check_distinct,
    check_fits_in_memory,
    grid_coords,
    input_attrs,
)
from .._sweep.run import evaluate
from .._types import Columns, Dims
from .._variables import Coordinate
from .checks import checked_range, comparing, shown_columns, study_settings
from .storing import evaluate_design, resumable_study, storable_study

START, DURATION = "start", "duration"
OUTCOMES = (
    "total_cases",
    "baseline_cases",
    "cases_averted",
    "cases_averted_lasting",
    "cases_postponed",
    "status",
)
_NO_GAIN = 1e-6  # of the cases with no campaign; any less may be the solver's error

Described = dict[str, tuple[np.ndarray, dict[str, str]]]  # values, with their attributes
Cases = tuple[np.ndarray, np.ndarray]  # with the plan, and without

_COARSE = {"start": 25, "duration": 14, "shares": 60}
_REFINED = 4  # of the best coarse campaigns, from different starts
_SHORTEST = 1e-3  # days; effort is divided by the duration
_SETTLED = 1e-10  # a change in the log of the cases, below what the solver resolves
_MOST_ITERATIONS = 60
_FIRST_STEP, _LAST_STEP = 1 / 4, 1 / 32  # of a large change; a finer search would follow the noise
_WITHIN = 1 - 1e-15  # so that rounding never puts the effort over the budget

_RTOL = 1e-8  # or the solver's error hides the last of the gain


@dataclass(frozen=True)
class Campaigns:
    """One pulse on each control, all sharing a start and a duration."""

    model: Model
    controls: Sequence[str]
    days: float
    follow_up: float
    settings: Settings
    cells: Grid  # of the labelled inputs and other parameters; each has its own baseline
    output: str | None  # or else all the cases

    @cached_property
    def first(self) -> float:
        """The day on which the runs begin, as the model counts days."""
        return float(self.settings.on_its_calendar(declared(self.model))[1].times.first)

    @cached_property
    def levels(self) -> dict[str, str]:
        """The input for each control's level: `u_level`, or `u_level[east]` for `u[east]`."""
        inputs = inputs_of(self.model)
        bases = {name: inputs.base_of(name) for name in self.controls}
        return {name: f"{base}_level{name.removeprefix(base)}" for name, base in bases.items()}

    @cached_property
    def forced(self) -> list[str]:
        """The parameters that are controls, whole or in part."""
        return list(dict.fromkeys(map(inputs_of(self.model).base_of, self.controls)))

    def check_series(self) -> None:
        """Before any search, and naming the follow-up if that alone outlasts a series."""
        model, settings = self.settings.on_its_calendar(declared(self.model))
        for name, forcing in model.forcings:
            if name not in self.forced:
                forcing.check_covers(name, self.first + self.days, self.first)
                try:
                    forcing.check_covers(name, settings.times.days, self.first)
                except InputError as error:
                    raise InputError(
                        f"{error} The last {self.follow_up:g} days only show whether cases are "
                        "postponed, so you can also lower follow_up, even to 0."
                    ) from None

    def _inputs(self, columns: Columns) -> dict[str, np.ndarray]:
        inputs = {level: columns[name] for name, level in self.levels.items()}
        inputs |= {name: columns[name] for name in self.cells.labels if name in columns}
        return inputs | {
            f"{name}_{key}": columns[key] for name in self.forced for key in (START, DURATION)
        }

    def _pulse(self, name: str, example: Columns) -> Forcing:
        if name in example and not has_scenarios(example[name]):
            return pulse(0, 0, example[name].max())
        # The elements that a campaign leaves alone keep their own values.
        return Pulse(0, 0, ByElement(lambda p: p[name]), None)

    def job(self, example: Columns, days: float, *, gradients: bool = False) -> Job:
        inputs, output = self._inputs(example), self.output or "total_cases"
        has_statistic = Request.parse(re.sub(r"\[.*\]", "", output), lambda _: False).statistic
        outputs = [output + "_mean" * bool(self.settings.stochastic and not has_statistic)]
        outputs += [f"{output}_gradient_{name}" for name in inputs if gradients]
        forced = self.model.force(**{name: self._pulse(name, example) for name in self.forced})
        settings = comparing(replace(self.settings, outputs=outputs, days=days), inputs)
        job = Job(forced, self.cells.values | inputs, settings, Purpose.SUMMARY)
        if (along := job.outputs[0].kind.dim) is not None:
            raise InputError(f"{output} is along {along}. Count a total, such as total_cases.")
        return job

    def dims(self, job: Job) -> Dims:
        """Those that the outcomes keep."""
        return job.variables[job.outputs[0].name].dims if self.output else ()

    def run(
        self, job: Job, columns: Columns, evaluate_fn: Callable[..., Columns] = evaluate
    ) -> dict[str, np.ndarray]:
        """The `cases`, the `status`, and the gradient by each input, under that input's name."""
        results = evaluate_fn(job, self._inputs(columns))
        found = {x.wrt or "cases": results[x.name] for x in job.outputs if x.name != STEP}
        if not self.dims(job):
            found = {name: x.reshape(len(x), -1).sum(axis=1) for name, x in found.items()}
        return found | {"status": results["status"]}

    def outcomes(self, columns: Columns) -> tuple[Described, dict[str, Coordinate]]:
        """Cases against no campaign, at the horizon and again after the follow-up.

        `columns` has equally many campaigns for each cell in turn. The results are by cell, by
        campaign, and then along the coordinates that come with them.
        """
        cells, both, ends = self.cells, {}, columns[START] + columns[DURATION]
        if self.first > max(ends.max(), 0):
            raise InputError(
                f"Each campaign is over before the runs begin, on day {self.first:g}. Its "
                f"start is one of the model's days, so add {self.first:g} to it."
            )
        for name, column in columns.items():
            by_cell = column.reshape(cells.size, -1)
            none = np.zeros((cells.size, 1)) if name == DURATION else by_cell[:, :1]
            both[name] = np.hstack([by_cell, none]).ravel()
        count = len(both[START]) // cells.size
        jobs = [self.job(both, days) for days in (self.days, self.days + self.follow_up)]
        own = {name: np.repeat(x, count) for name, x in cells.columns().items()}
        soon, later = (
            {
                k: x.reshape(-1, count, *x.shape[1:])
                for k, x in self.run(job, both | own, evaluate_design).items()
            }
            for job in jobs
        )
        status = np.maximum(soon["status"], later["status"])
        shown = {name: np.repeat(x, count) for name, x in shown_columns(cells).items()} | both
        Tally.of(status.ravel()).warn_of_failures({name: (0, x) for name, x in shown.items()})
        attrs = jobs[0].variables[jobs[0].outputs[0].name].attrs
        results = against_none(
            *((x["cases"][:, :-1], x["cases"][:, -1:]) for x in (soon, later)),
            days=self.first + self.days,
            follow_up=self.follow_up,
            unit={k: x for k, x in attrs.items() if k == "units"} | self._counted,
        )
        results["status"] = np.maximum(status[:, :-1], status[:, -1:]), {}
        return results, {dim: jobs[0].coords[dim] for dim in self.dims(jobs[0])}

    @property
    def _counted(self) -> dict[str, str]:
        return {"comment": f"The cases are {self.output}."} if self.output else {}

    def as_dataset(
        self,
        described: Described,
        grid: Grid,
        coords: Mapping[str, Any],
        own: Mapping[str, Coordinate],
    ) -> xr.Dataset:
        """Along the axes of `grid`, which has `coords`, then the cells', then the `own`."""
        cells, variables = self.cells, {}
        check_distinct(
            *{*coords, *grid.axes},
            *{*(by_cell := grid_coords(self.model, cells)), *cells.axes},
            *own,
            *described,
        )
        for name, (x, attrs) in described.items():
            dims = (*grid.axes, *cells.axes, *list(own)[: x.ndim - 2])
            variables[name] = (
                dims,
                x.swapaxes(0, 1).reshape(grid.shape + cells.shape + x.shape[2:]),
                attrs,
            )
        coords = {**coords, **as_xarray({**by_cell, **own})}
        return xr.Dataset(variables, coords, {"model": self.model.name})

    def attrs(self, name: str) -> dict[str, str]:
        if name in self.controls:
            return input_attrs(self.model, name) | {"long_name": "level during the campaign"}
        return {
            "long_name": "first day of the campaign" if name == START else "length of the campaign",
            "units": "day",
        }


def against_none(
    soon: Cases, later: Cases, *, days: float, follow_up: float, unit: Mapping[str, str]
) -> Described:
    """From the cases by the horizon, and those by the end of the follow-up."""
    averted, lasting, end = soon[1] - soon[0], later[1] - later[0], f"day {days:g}"
    described = {
        "total_cases": (soon[0], f"cases by {end}"),
        "baseline_cases": (np.full_like(averted, soon[1]), f"cases by {end} with no campaign"),
        "cases_averted": (averted, f"cases averted by {end}"),
        "cases_averted_lasting": (lasting, f"cases still averted by day {days + follow_up:g}"),
        "cases_postponed": (
            np.clip(averted - lasting, 0, np.maximum(averted, 0)),
            f"averted cases that only come after {end}",
        ),
    }
    return {name: (x, {"long_name": text, **unit}) for name, (x, text) in described.items()}


def mostly_postponed(outcomes: Mapping[str, tuple[np.ndarray, object]]) -> int:
    """How many plans lose most of their gain in the follow-up."""
    postponed, averted, baseline = (
        outcomes[name][0] for name in ("cases_postponed", "cases_averted", "baseline_cases")
    )
    return int(np.sum(postponed > np.maximum(averted, 0) / 2 + _NO_GAIN * baseline))


class CampaignSearch:
    """A campaign is a vector: start, duration, then the level of each control."""

    cell: Columns = MappingProxyType({})  # the labelled inputs' positions, for which it searches

    def __init__(
        self, plan: Campaigns, ranges: Mapping[str, tuple[float, float]], prices: np.ndarray
    ) -> None:
        self.plan, self.names, self.prices = plan, list(ranges), prices
        self.low, self.high = np.array(list(ranges.values()), float).T
        corners = self.columns(np.array([self.low, self.high]))
        self.values, self.gradients = (
            plan.job(corners, plan.days, gradients=x and not plan.settings.stochastic)
            for x in (False, True)
        )
        if dims := plan.dims(self.values):
            raise InputError(
                f"{plan.output} has a value for each {' and '.join(dims)}, but one number is to be "
                f"made small. Ask for its total, as {plan.output}[sum], or for one element."
            )

    def run(self, job: Job, campaigns: np.ndarray) -> dict[str, np.ndarray]:
        cell = {name: np.repeat(x, len(campaigns)) for name, x in self.cell.items()}
        return self.plan.run(job, self.columns(campaigns) | cell)

    def frontier(self, budgets: np.ndarray, cell: Columns) -> np.ndarray:
        """The best campaign for each budget."""
        self.cell, best = cell, dict[float, np.ndarray]()
        if self.run(self.values, self.low[None])["status"] == Status.NO_INPUT:
            return np.tile(self.low, (len(budgets), 1))
        for amount in np.sort(budgets):  # a cheaper optimum is a candidate for the next
            best[amount] = self.best(amount, list(best.values())[-1:])
        return np.array([best[amount] for amount in budgets])

    def columns(self, campaigns: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, campaigns.T, strict=True))

    def effort(self, campaigns: np.ndarray) -> np.ndarray:
        return campaigns[..., 1] * (campaigns[..., 2:] @ self.prices)

    def cases(self, campaigns: np.ndarray) -> np.ndarray:
        cases = self.run(self.values, campaigns)["cases"]
        return np.where(np.isnan(cases), np.inf, cases)

    def affordable(self, campaigns: np.ndarray, budget: float) -> np.ndarray:
        campaigns = np.clip(campaigns, self.low, self.high)
        effort = self.effort(campaigns)
        over = effort > budget
        campaigns[over, 2:] *= (budget / effort[over, None]) * _WITHIN
        return campaigns

    def best(self, budget: float, known: list[np.ndarray]) -> np.ndarray:
        coarse = self._coarse(budget)
        cases = self.cases(coarse.reshape(-1, len(self.names))).reshape(coarse.shape[:2])
        by_start = cases.min(axis=1)
        padded = np.pad(by_start, 1, constant_values=np.inf)
        valleys = (by_start <= padded[:-2]) & (by_start <= padded[2:])
        starts = np.lexsort((by_start, ~valleys))[:_REFINED]
        candidates = [*known, *(coarse[i, cases[i].argmin()] for i in starts)]
        if budget > 0:
            candidates += [self._refined(candidate, budget) for candidate in candidates]
        found = self.affordable(np.array(candidates), budget)
        return found[self.cases(found).argmin()]

    def _coarse(self, budget: float) -> np.ndarray:
        """(start, all else, campaign), each spending the budget, or half of it."""
        count = len(self.prices)
        steps = max(2, int(_COARSE["shares"] ** (1 / count)) if count > 1 else 2)
        shares = np.array([x for x in product(range(min(steps, 5)), repeat=count) if any(x)], float)
        shares = np.unique(shares / shares.sum(axis=1, keepdims=True), axis=0)
        shortest = max(
            self.low[1], min(budget / (self.high[2:] @ self.prices), self.high[1]), _SHORTEST
        )
        durations = np.geomspace(shortest, max(self.high[1], shortest), _COARSE["duration"])
        rest = [
            [d, *(part * budget * share / (d * self.prices))]
            for d in durations
            for share in shares
            for part in (0.5, 1)
        ]
        starts = np.unique(np.linspace(self.low[0], self.high[0], _COARSE["start"]))
        return self.affordable(
            np.array([[[start, *row] for row in rest] for start in starts]), budget
        )

    def _refined(self, campaign: np.ndarray, budget: float) -> np.ndarray:
        # Units in which a step of 1 is a large change in any direction.
        duration = max(campaign[1], _SHORTEST)
        units = np.array(
            [
                self.plan.days / 10,
                duration,
                *np.minimum(budget / (duration * self.prices), self.high[2:]),
            ]
        )

        if self.plan.settings.stochastic:
            return self._by_compass(campaign, units, budget)

        def log_cases(x: np.ndarray) -> tuple[float, np.ndarray]:
            point = np.clip(x * units, self.low, self.high)[None]
            run = {k: v[0] for k, v in self.run(self.gradients, point).items()}
            slope = [sum(run[f"{c}_{key}"] for c in self.plan.forced) for key in (START, DURATION)]
            slope += [run[level] for level in self.plan.levels.values()]
            if not run["cases"] > 0:
                return np.inf, np.zeros(len(x))
            return np.log(run["cases"]), np.array(slope) * units / run["cases"]

        def slack_slope(x: np.ndarray) -> np.ndarray:
            point = x * units
            return (
                -np.array([0, point[2:] @ self.prices, *(point[1] * self.prices)]) * units / budget
            )

        within_budget = {
            "type": "ineq",
            "fun": lambda x: 1 - self.effort(x * units) / budget,
            "jac": slack_slope,
        }
        bounds = list(zip(self.low / units, self.high / units, strict=True))
        found = minimize(
            log_cases,
            campaign / units,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=within_budget,
            options={"ftol": _SETTLED, "maxiter": _MOST_ITERATIONS},
        )
        return found.x * units if np.isfinite(found.x).all() else campaign

    def _by_compass(self, campaign: np.ndarray, units: np.ndarray, budget: float) -> np.ndarray:
        """Stochastic runs have no gradient. So try a step each way, and halve it if none gains."""
        ways = np.concatenate([[0 * units], np.diag(units), -np.diag(units)])
        step = _FIRST_STEP
        for _ in range(_MOST_ITERATIONS):
            tried = campaign + step * ways
            tried[:, 2:] *= campaign[1] / np.maximum(tried[:, 1:2], _SHORTEST)  # at the same effort
            tried = self.affordable(tried, budget)
            campaign = tried[best := self.cases(tried).argmin()]
            if (step := step if best else step / 2) < _LAST_STEP:
                break
        return campaign


def _campaigns(
    model: Model,
    controls: Sequence[str],
    days: float,
    follow_up: float,
    output: str | None,
    options: Mapping[str, object],
    others: Grids = (),
) -> Campaigns:
    inputs = inputs_of(model)
    if not controls:
        raise InputError("Name at least one control, such as c_m.")
    for name in controls:
        if inputs.base_of(name) not in model.params:
            raise unknown_name("control", name, [START, DURATION, *model.params])
    days, follow_up = positive("days", days), not_negative("follow_up", follow_up)
    if not isinstance(output, str | None):
        raise InputError(f"Name one output, such as 'total_cases[north]', not {output!r:.60}.")
    settings = study_settings(options, outputs=None, days=days + follow_up)  # the longest run
    cells, settings = with_labelled(model, others, settings)
    cells.check_texts(inputs)
    check_distinct(*controls, START, DURATION, *OUTCOMES, *{*cells.labels, *cells.axes})
    plan = Campaigns(model, controls, days, follow_up, settings, cells, output)
    plan.check_series()
    return plan


@resumable_study
def cases_averted(
    model: Model,
    campaigns: Grids,
    *,
    days: float = 365,
    follow_up: float = 730,
    output: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Compare campaigns with having none.

    Parameters
    ----------
    model
        Any model with a ``cases`` flow.
    campaigns
        A grid, as in `sweep`, over ``start``, ``duration`` and the level of each control during
        the campaign, such as ``c_m`` and ``c_a``. Outside it a control has its own value. A control
        that is an array may be given as scenarios, or by element, as ``c_m[north]``.
        In a list of grids, the one with ``start`` holds the campaigns. The others, such as
        posterior draws, set parameters for the whole run, and each point has its own baseline.
    days
        The horizon over which cases are counted.
    follow_up
        The further days that are run to see whether averted cases are only postponed. Any series
        must cover them. With 0, nothing counts as postponed.
    output
        What to count in place of all the cases, such as ``total_cases[north]``,
        ``total_cases[:]`` for each place, ``total_admissions`` or ``discounted_cases``.
    **options
        Those of `sweep`, such as `params`. Labelled inputs add their dims to the result, and
        each of their cells has its own baseline. Stochastic runs have common random numbers, and
        their mean is counted unless `output` names another statistic.

    Returns
    -------
    xarray.Dataset
        ``total_cases``, ``baseline_cases`` and ``cases_averted`` at the horizon;
        ``cases_averted_lasting`` after the follow-up; and ``cases_postponed``, the part of
        ``cases_averted`` that is lost by then.

    Examples
    --------
    >>> flows = lambda t, y, p: [dj.birth("X", 10 * (1 - p.u), name="cases")]
    >>> model = dj.Model("imports", flows, compartments={"X": 0}, params={"u": 0})
    >>> found = dj.cases_averted(model, {"start": [30], "duration": [20], "u": [0.5]})
    >>> round(found["cases_averted"].item())
    100
    """
    grids: list[Any] = list(campaigns) if isinstance(campaigns, list | tuple) else [campaigns]
    names = (x if isinstance(x, Mapping) else as_grid(x).labels for x in grids)
    timed = [i for i, x in enumerate(names) if START in x or DURATION in x]
    if len(timed) > 1:
        raise InputError(
            "One grid of the list must hold the campaigns: start, duration and each control's "
            "level. The others set parameters for the whole run."
        )
    grid = as_grid(grids.pop(timed[0]) if timed else campaigns)
    if missing := [name for name in (START, DURATION) if name not in grid.labels]:
        raise InputError(
            f"campaigns needs values for {' and '.join(missing)}, beside each control's level."
        )
    plan = _campaigns(
        model,
        [x for x in grid.labels if x not in (START, DURATION)],
        days,
        follow_up,
        output,
        options,
        grids,
    )
    grid.check_texts([START, DURATION, *inputs_of(model)])
    check_distinct(*grid.texts, *OUTCOMES)
    check_fits_in_memory(
        plan.cells.size * grid.size * 100 * len(grid.labels), "Use a smaller grid."
    )
    dims = tuple(grid.axes)
    described, own = plan.outcomes(
        {k: np.tile(x, plan.cells.size) for k, x in grid.columns().items()}
    )
    coords = {
        name: (dims[axis], labels_of(x), plan.attrs(name))
        for name, (axis, x) in grid.labels.items()
    }
    coords |= {name: (dims[0], texts, {}) for name, texts in grid.texts.items()}
    return plan.as_dataset(described, grid, coords, own)


@storable_study
def best_campaign(
    model: Model,
    budget: ArrayLike,
    controls: Mapping[str, float],
    *,
    costs: Mapping[str, float] | None = None,
    start: tuple[float, float] | None = None,
    duration: tuple[float, float] | None = None,
    days: float = 365,
    follow_up: float = 730,
    output: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """The campaign with the fewest cases by day `days`, for each budget of effort.

    Effort is the duration times the sum of each control's level and cost. A coarse sweep finds
    the promising campaigns, and gradients refine them. It warns if the gain is mostly postponed.

    Parameters
    ----------
    budget
        One budget, or several for a frontier.
    controls
        The highest level of each control, such as ``{"c_m": 0.2, "c_a": 0.5}``.
    costs
        The effort of one unit of each control for one day; 1 by default.
    start, duration
        The allowed ranges; by default from the first day, and from one day, to the horizon.
    days, follow_up, output, **options
        As in `cases_averted`.

    Returns
    -------
    xarray.Dataset
        Along ``budget``: ``start``, ``duration``, each control's level, ``effort``, and the
        variables of `cases_averted`.

    Examples
    --------
    >>> flows = lambda t, y, p: [dj.birth("X", 10 * (1 - p.u), name="cases")]
    >>> model = dj.Model("imports", flows, compartments={"X": 0}, params={"u": 0})
    >>> round(dj.best_campaign(model, 10, {"u": 0.5})["cases_averted"].item())
    100
    """
    if not isinstance(controls, Mapping):
        raise InputError("controls must give each control's highest level, such as {'c_m': 0.2}.")
    options.setdefault("rtol", _RTOL)
    plan = _campaigns(model, list(controls), days, follow_up, output, options)
    check_distinct(*controls, "budget", "effort")
    budgets = (grid := as_grid({"budget": budget})).values["budget"]
    Parameter(0, bounds=NON_NEGATIVE).check("budget", budgets)
    for name in (costs or {}).keys() - controls.keys():
        raise unknown_name("control in costs:", name, controls)
    first = plan.first
    ranges = {
        START: _range(START, (first, first + plan.days) if start is None else start),
        DURATION: _range(
            DURATION, (min(1, plan.days), plan.days) if duration is None else duration
        ),
        **{name: (0.0, positive(f"The highest {name}", level)) for name, level in controls.items()},
    }
    prices = np.array(
        [positive(f"The cost of {name}", (costs or {}).get(name, 1)) for name in controls]
    )
    search = CampaignSearch(plan, ranges, prices)
    positions = plan.cells.columns()
    cells = ({name: x[i : i + 1] for name, x in positions.items()} for i in range(plan.cells.size))
    chosen = np.array([search.frontier(budgets, cell) for cell in cells])

    outcomes, own = plan.outcomes(search.columns(np.concatenate(chosen)))
    chosen[outcomes["status"][0] == Status.NO_INPUT] = np.nan
    variables = {name: (chosen[..., i], plan.attrs(name)) for i, name in enumerate(ranges)}
    variables["effort"] = search.effort(chosen), {"long_name": "effort (duration x level x cost)"}
    result = plan.as_dataset(variables | outcomes, grid, {"budget": budgets}, own)
    if count := mostly_postponed(outcomes):
        warn(
            f"For {count:,} of {chosen[..., 0].size:,} budgets, most of the cases averted by day "
            f"{first + plan.days:g} are only postponed. See cases_averted_lasting, or plan over "
            "more days."
        )
    return result if np.ndim(budget) else result.isel(budget=0)


def _range(name: str, ends: object) -> tuple[float, float]:
    """Equal ends fix the value."""
    numbers = Parameter(0, bounds=NON_NEGATIVE).check(name, finite_numbers(name, ends)).ravel()
    return (
        (numbers[0], numbers[0])
        if numbers.size and np.ptp(numbers) == 0
        else checked_range(name, ends)
    )
