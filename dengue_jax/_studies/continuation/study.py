"""The public function."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain

import numpy as np
import xarray as xr

from ..._errors import InputError, warn
from ..._model.model import Model
from ..._point.settings import Settings, whole_number
from . import starts
from .curve import Point
from .diagram import Diagram
from .problem import Problem
from .request import checked_guess, checked_problem
from .result import check_names, to_dataset

_MOST_PERIODS, _MOST_DOUBLINGS = 1000, 30


def continuation(
    model: Model,
    name: str,
    bounds: Sequence[float],
    *,
    params: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
    guess: Mapping[str, float] | None = None,
    forced: bool | None = None,
    periods: int = 1,
    doublings: int = 0,
    max_step: float | None = None,
    backend: str = "auto",
    devices: Sequence[int | str] | int | str | None = None,
) -> xr.Dataset:
    """Follow equilibria or periodic orbits along a parameter, and locate their bifurcations.

    Unlike a sweep, it finds unstable solutions too, and thresholds to many digits. It switches
    onto the branches that leave each branch point. If it loses a branch it warns, and returns
    what it has.

    Parameters
    ----------
    model
        Its forcing, if it has any, must be periodic.
    name
        The parameter to vary, or ``initial_<compartment>`` to vary a conserved total.
    bounds
        The two ends of the range, in either order. The start is found at the first.
    params, initial
        Fixed values by name. The initial state leads to the start, and sets conserved totals.
    guess
        A state near the solution wanted at the first end, on day 0 for an orbit. It is refined
        without being left to settle, so the solution may be unstable. Compartments left out take
        their initial values.
    forced
        True follows periodic orbits. False follows the equilibria of the model averaged over
        time. By default, orbits are followed if the forcing is not zero over the whole range.
    periods
        How many forcing periods the orbit lasts.
    doublings
        Through how many successive period doublings to switch onto the doubled orbit.
    max_step, backend, devices
        As in `sweep`.

    Returns
    -------
    xarray.Dataset
        Along ``(branch, step)``, padded with NaN: the parameter, each compartment, ``stable``, and
        ``eigenvalues``, or for orbits ``multipliers``, ``min_*`` and ``peak_*``. Along ``branch``:
        ``branch_kind``, ``branch_periods``, ``branch_lost`` and ``branch_end``. Along ``event``:
        ``event_kind`` ("branch_point", "fold", "hopf", "period_doubling" or "torus"),
        ``event_value``, ``event_direction`` ("forward" or "backward"), ``event_period``,
        ``event_branch`` and ``event_step``.

    See Also
    --------
    plot.branches : Draws the result.
    """
    periods = whole_number("periods", periods, most=_MOST_PERIODS)
    doublings = whole_number("doublings", doublings, 0, most=_MOST_DOUBLINGS)
    settings = Settings.among(locals())
    # Trial steps overflow and divide by zero; what is kept is checked to be finite.
    with np.errstate(all="ignore"):
        problem = checked_problem(model, name, bounds, settings, forced)
        check_names(problem)
        if not problem.forced and (periods > 1 or doublings):
            raise InputError(
                f"periods and doublings apply to forced orbits, but {model.name} is taken as "
                "unforced over this range. Leave them out, or turn the forcing on."
            )
        diagram = Diagram(problem, longest=periods * 2**doublings)
        start = _start(problem, guess, periods)
        points: Iterable[Point] = [start]
        if guess is None and periods == 1:
            points = starts.of_epidemic(problem, start) if problem.infected.any() else points
            points = chain(points, starts.elsewhere(problem, start))
        for point in points:
            diagram.add(point)
            diagram.explore()
        result = to_dataset(diagram)
    for i, branch in enumerate(diagram.branches):
        if branch.lost:
            warn(f"Branch {i} is incomplete: {'; '.join(branch.ends)}.")
    for note in diagram.notes:
        warn(f"{note}.")
    if problem.forced and periods not in result.branch_periods:
        warn(
            f"No orbit of {periods} periods was found, so the result holds shorter ones. Start "
            "the range where one exists, and give a state near it as guess=."
        )
    return result


def _start(problem: Problem, guess: Mapping[str, float] | None, periods: int) -> Point:
    first, last = problem.ends
    if guess is not None:
        state = checked_guess(problem, guess)
        start = starts.near_end(
            problem, first, lambda x: starts.from_guess(problem, x, state, periods)
        )
    else:
        settled = partial(starts.from_initial_state, problem, periods=periods)
        start = starts.near_end(problem, first, settled) or starts.near_end(problem, last, settled)
    if start is None:
        raise InputError(
            f"No {'periodic orbit' if problem.forced else 'equilibrium'} was found from the "
            f"{'initial state' if guess is None else 'guess'} at {problem.name} = {first:g}. "
            "Check that nothing grows without limit, or give a state close to one as guess=."
        )
    return start
