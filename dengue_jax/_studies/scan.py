"""Step a parameter up and down, carrying the state along, to reveal hysteresis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._data.tables.options import as_list
from .._errors import InputError
from .._integrate.saved_state import INPUT
from .._model.declaration import INITIAL_PREFIX, storable
from .._model.model import Model, declared
from .._outputs.cycles import EXTINCT
from .._outputs.kinds import ENTRY, STATE
from .._problem.function import Inputs
from .._problem.job import Job
from .._problem.settings import Settings, fixed_values
from .._status import Status
from .._store.tally import Tally
from .._sweep.crossing import with_labelled
from .._sweep.grid import Grid, as_grid
from .._sweep.result import as_xarray, check_distinct, check_fits_in_memory, grid_coords
from .._sweep.run import evaluate
from .._types import Columns
from .._variables import EARLIER
from .checks import NO_TIME, at_each
from .storing import storable_study

_RESEEDING = 1e-3  # of the initial infections
_IN_PHASE = 1e-9  # of a period; what rounding leaves of a whole number of them


class _WithRounds(Job):
    """Each point also brings a saved state, with the rounds that its triggers have started."""

    def inputs(self, columns: Columns, rank: int = 1, *, for_odes: bool = False) -> Inputs:
        if EARLIER not in columns:  # an example, to trace with
            size = np.count_nonzero(~np.char.startswith(self.coords[ENTRY].values, INPUT))
            columns = {**columns, EARLIER: np.zeros((2, size))}
        return super().inputs(columns, rank, for_odes=for_odes)


def _rounds_to_come(job: Job, run: Columns) -> dict[str, np.ndarray]:
    """A state that has only those, with days counted from the end of the `run`."""
    labels = job.coords[ENTRY].values
    began, rounds = (np.char.find(labels, f": campaigns.{x}") > 0 for x in ("began", "rounds"))
    state = np.where(began | rounds, run[STATE.kind] - began * job.times.days, np.nan)
    return {EARLIER: state[:, ~np.char.startswith(labels, INPUT)]}


@storable_study
def scan(
    model: Model,
    name: str,
    values: ArrayLike,
    *,
    days: float = 200 * 365,
    burn_in: float = 150 * 365,
    outputs: Sequence[str] | None = None,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Go up through `values` and back down, starting each run where the last one ended.

    Where the infection has died out or is below 1e-150, the next run gets a thousandth of the
    initial infections, so that it can return.

    The arguments are those of `sweep`. By default the outputs are ``period``, ``lyapunov``
    and the infected compartments' ``strobe_*``.

    Returns
    -------
    xarray.Dataset
        With dimensions ``direction`` (``"up"``, ``"down"``) and `name`, and those of any
        labelled inputs.

    Examples
    --------
    >>> ds = dj.scan(dj.models.seasonal_eip, "epsilon", [0.02, 0.05], outputs=["period"])
    >>> ds.period.values.tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    if not isinstance(name, str):
        raise InputError(f"Name one parameter to vary, such as 'beta', not {name!r:.60}.")
    grid = as_grid({name: values})
    grid = Grid({name: {name: np.sort(grid.values[name])}})
    if name.startswith(INITIAL_PREFIX):
        raise InputError(f"A scan carries the state along, so it cannot vary {name}. Use sweep.")
    given = Settings.of(days=days, burn_in=burn_in, params=params, initial=initial, **options)
    cells, given = with_labelled(model, None, given)
    fixed_values(declared(model), params, initial, cells.values | grid.values)
    infected = declared(model).infected  # these and the finals go stage by stage
    finals = {INITIAL_PREFIX + x: f"final_{x}" for x in declared(model).compartments}
    if outputs is None:
        outputs = [
            "period",
            "lyapunov",
            *(f"strobe_{x}" for x in model.infected or model.compartments),
        ]
    outputs = list(map(str, as_list(outputs)))
    check_distinct("direction", name, *dict.fromkeys([*outputs, "status"]))
    fixed = {key: x for key, x in (params or {}).items() if key not in finals}
    events = declared(model).events.values()
    has_rounds = any(x.when and not (x.every is None and x.delay is None) for x in events)
    ends = [*finals.values(), *[STATE.kind] * has_rounds]
    settings = replace(given, outputs=[*outputs, "period", *ends], params=fixed, initial=None)
    swept = cells.values | grid.values | dict.fromkeys(finals, np.ones(1))
    job = (_WithRounds if has_rounds else Job)(model, swept, settings, resumes=bool(events))
    period = job.function.equations.period
    if period and abs(job.times.days / period - round(job.times.days / period)) > _IN_PHASE:
        raise InputError(
            f"days must be a multiple of the forcing period ({period:g}), to stay in phase."
        )
    check_distinct(*grid_coords(model, cells), name, *job.coords, *job.variables)
    check_fits_in_memory(4 * cells.size * grid.size * job.point_bytes, "Use fewer values.")

    path = np.concatenate([grid.values[name], grid.values[name][::-1]])
    at_once = settings.placed_alike(outputs=ends, days=NO_TIME, params=params, initial=initial)
    starting = Job(model, cells.values | grid.values, at_once)
    start = evaluate(starting, at_each(cells, {name: path[:1]}))
    rounds = _rounds_to_come(starting, start) if has_rounds else {}
    state = first = {key: start[final] for key, final in finals.items()}
    runs = []
    for value in path[:, None]:
        runs.append(run := evaluate(job, at_each(cells, {name: value}) | state | rounds))
        rounds = _rounds_to_come(job, run) if has_rounds else {}
        run["status"][start["status"] == Status.NO_INPUT] = Status.NO_INPUT
        state = {key: _where(run["status"] == 0, run[x], state[key]) for key, x in finals.items()}
        is_gone = np.ones(cells.size, bool)  # in a trough
        for key in (INITIAL_PREFIX + x for x in infected):
            is_gone &= ~state[key].reshape(cells.size, -1).any(axis=1)
        for key in (INITIAL_PREFIX + x for x in infected):
            is_over = is_gone | (run["period"] == EXTINCT)
            state[key] = _where(is_over, _RESEEDING * first[key], state[key])

    variables = {}
    for key in [*(storable(x, spaces=True) for x in outputs), "status"]:
        each = [run[key].reshape(cells.shape + run[key].shape[1:]) for run in runs]
        up, down = np.split(np.stack(each), 2)
        variable = job.variables[key]
        variables[key] = (
            ("direction", name, *cells.axes, *variable.dims),
            np.stack([up, down[::-1]]),
            dict(variable.attrs),
        )
    labels = {key: (2 + axis, x) for key, (axis, x) in cells.shown.items()}
    Tally.of(variables["status"][1]).warn_of_failures({name: (1, grid.values[name])} | labels)
    own = {k: x for k, x in job.coords.items() if k != ENTRY or STATE.kind in outputs}
    coords = as_xarray(grid_coords(model, grid) | grid_coords(model, cells) | own) | {
        "direction": np.array(["up", "down"], object)
    }
    return xr.Dataset(variables, coords, {"model": model.name})


def _where(rows: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(rows, yes.T, no.T).T
