"""Which strategy is worth its cost: the efficient frontier, its ICERs, and acceptability curves.

The frontier is the lower convex hull of the strategies' mean costs and effects, as in the tutorial
of Alarid-Escudero et al. (github.com/DARTH-git/cohort-modeling-tutorial-intro).
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import InputError, listing, unknown_name
from .._model.quantities import finite_numbers, one_number

STRATEGY, DRAW, THRESHOLD = "strategy", "draw", "threshold"
EFFICIENT = "efficient"
_DRAWS = ("chain", "draw", "point", "replicate")
_OURS = {STRATEGY, DRAW, THRESHOLD, "verdict", "icer", "acceptability", "best", "quantile"} | {
    form.format(x)
    for form in ("{}", "{}_low", "{}_high", "{}_draws", "added_{}")
    for x in ("cost", "effect")
}
_TIED = 1e-4  # ICERs this close are equal, so that a solver's error takes nothing off the frontier
_ROUNDING = 1e-12  # of the largest cost or effect: strategies that differ by no more are equal


def cost_effectiveness(
    result: xr.Dataset,
    cost: str = "cost",
    *,
    effect: str | None = None,
    dalys: str | None = None,
    strategy: str | Sequence[str] = STRATEGY,
    draws: str | Sequence[str] | None = None,
    thresholds: ArrayLike | None = None,
    level: float = 0.95,
) -> xr.Dataset:
    """Compare strategies by their costs and their effects on health, over many draws.

    Every amount is given relative to the first strategy, draw by draw. Any other dim, such as a
    setting, has an analysis for each of its values.

    Parameters
    ----------
    cost, effect, dalys
        Names of variables in `result`. Give `effect` for a gain, such as QALYs or cases averted, or
        else `dalys` for a loss.
    strategy
        The dim along which the strategies lie, or several, whose every combination is a strategy.
        It may also be a coordinate that labels a dim, as a column of text in `points` does.
    draws
        The dims to average over. By default any of `chain`, `draw`, `point` and `replicate`.
    thresholds
        The amounts that one is willing to pay for a unit of effect. By default they run from 0 to
        past the highest ICER.
    level
        The share of the draws that lies within each interval.

    Returns
    -------
    xarray.Dataset
        By `strategy`: the means `cost` and `effect`, with `cost_low`, `cost_high` and the like;
        `verdict`, which is ``"efficient"``, ``"dominated"`` or ``"extendedly dominated"``; and for
        an efficient strategy `added_cost`, `added_effect` and their ratio `icer`, over the one
        before it on the frontier. By `threshold`: `acceptability`, the share of the draws in which
        a strategy has the highest net benefit, and `best`, the strategy whose mean net benefit is
        highest. By `draw`: `cost_draws` and `effect_draws`.

    Examples
    --------
    >>> import pandas as pd
    >>> table = {"strategy": ["none", "some", "all"], "cost": [0, 80, 100], "dalys": [9, 8, 4]}
    >>> ds = pd.DataFrame(table).set_index("strategy").to_xarray()
    >>> found = dj.cost_effectiveness(ds, dalys="dalys")
    >>> found.verdict.values.tolist(), found.icer.sel(strategy="all").item()
    (['efficient', 'extendedly dominated', 'efficient'], 20.0)
    """
    if (effect is None) == (dalys is None):
        raise InputError(
            "Name one measure of health: effect= for a gain, such as QALYs, or dalys= for a loss."
        )
    if not 0 < (level := one_number("level", level)) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level:g}.")
    names = {"cost": cost, "effect": dalys if effect is None else effect}
    given = _arranged(result, names, strategy, draws)
    rounding = _ROUNDING * abs(given).max([STRATEGY, DRAW], skipna=False)
    first = given.isel({STRATEGY: 0}, drop=True)
    costs = given.cost - first.cost
    effects = given.effect - first.effect if effect else first.effect - given.effect
    unit = result[cost].attrs.get("units")
    about = {
        "cost": {"long_name": "net cost"} | ({"units": unit} if unit else {}),
        "effect": {"long_name": f"{effect} gained" if effect else "DALYs averted"},
    }
    found = xr.Dataset(attrs={"level": level})
    for name, x in {"cost": costs, "effect": effects}.items():
        x = x.transpose(..., STRATEGY, DRAW)
        found[name] = x.mean(DRAW, skipna=False).assign_attrs(about[name])
        for end, quantile in {"low": (1 - level) / 2, "high": (1 + level) / 2}.items():
            found[f"{name}_{end}"] = x.quantile(quantile, DRAW, skipna=False).drop_vars("quantile")
        found[f"{name}_draws"] = x
    found["verdict"], found["added_cost"], found["added_effect"] = xr.apply_ufunc(
        _frontier,
        found.cost,
        found.effect,
        rounding.cost,
        rounding.effect,
        input_core_dims=[[STRATEGY], [STRATEGY], [], []],
        output_core_dims=[[STRATEGY]] * 3,
        vectorize=True,
        output_dtypes=[object, float, float],
        keep_attrs=False,
    )
    found["verdict"] = found.verdict.astype(str)
    found["icer"] = found.added_cost / found.added_effect
    meaning = "willingness to pay for " + (f"one unit of {effect}" if effect else "a DALY averted")
    worth = _thresholds(thresholds, found)
    found.coords[THRESHOLD] = THRESHOLD, worth, about["cost"] | {"long_name": meaning}
    rivals = found.cost_draws.where(~_repeats(given, rounding))
    # One threshold at a time, so that memory stays that of the draws.
    chances = [
        _chance_of_being_best(x * found.effect_draws - rivals, x * rounding.effect + rounding.cost)
        for x in worth
    ]
    found["acceptability"] = xr.concat(chances, THRESHOLD).transpose(..., THRESHOLD, STRATEGY)
    found.acceptability.attrs = {"long_name": "probability of being the best buy"}
    benefit = (found.effect * found[THRESHOLD] - found.cost).where(found.verdict == EFFICIENT)
    best = cast(xr.DataArray, benefit.fillna(-np.inf).argmax(STRATEGY))
    chosen = found[STRATEGY].values[best.values]
    if (is_absent := benefit.isnull().all(STRATEGY).values).any():
        chosen = np.where(is_absent, "" if chosen.dtype.kind in "OU" else np.nan, chosen)
    found["best"] = best.dims, chosen
    kept = {*found.cost.dims} - {STRATEGY}
    labels = {k: x for k, x in result[cost].coords.items() if {*x.dims} <= kept}
    return found.assign_coords({k: x.variable for k, x in labels.items() if k not in _OURS})


def _arranged(
    result: xr.Dataset,
    names: dict[str, Any],
    strategy: str | Sequence[str],
    draws: str | Sequence[str] | None,
) -> xr.Dataset:
    """The two variables, with one dim of strategies and one of draws."""
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Expected a Dataset of costs and effects, not a {type(result).__name__}.")
    for name in names.values():
        if not isinstance(name, str):
            raise InputError(f"Give the name of a variable, not a {type(name).__name__}.")
        if name not in result.variables:
            raise unknown_name("variable", name, map(str, result.data_vars))
        if result[name].dtype.kind not in "fiu":
            raise InputError(f"{name} does not hold numbers.")
    options = _names("strategy", strategy)
    for name in options:
        if name in result.coords and name not in result.dims and result[name].ndim == 1:
            result = result.swap_dims({result[name].dims[0]: name})
    both = xr.broadcast(*(result[name].reset_coords(drop=True) for name in names.values()))
    given = xr.Dataset(dict(zip(names, both, strict=True))).astype(float).compute()
    known = [str(dim) for dim in given.dims]
    if draws is None:
        draws = [dim for dim in _DRAWS if dim in known and dim not in options]
    over = _names("draws", draws)
    for dim in (*options, *over):
        if dim not in known:
            raise unknown_name("dim", dim, known, f"The costs and effects are by {listing(known)}.")
    kept = [dim for dim in known if dim not in (*options, *over)]
    if not options or len({*options, *over}) < len(options) + len(over):
        raise InputError("strategy= must name a dim, and no dim may be named twice with draws=.")
    if taken := {*_OURS, "time"} & {*kept}:
        raise InputError(
            f"The dim {min(taken)} is neither among the strategies nor among the draws. Name it in "
            "strategy= or draws=, or sum over it or rename it first."
        )
    labels = given[options[0]].values
    if len(options) > 1:
        parts = [[f"{dim}={x}" for x in given[dim].values] for dim in options]
        labels = np.array([", ".join(x) for x in product(*parts)])
    if len(set(labels)) < max(len(labels), 2) or not given.cost.size:
        raise InputError(
            "There must be a draw, and at least two strategies, each with its own label."
        )
    shape = *(given.sizes[dim] for dim in kept), len(labels), -1
    values = np.stack([given[x].transpose(*kept, *options, *over).values for x in names])
    values = values.reshape(2, *shape)
    is_bad = ~np.isfinite(values)
    is_absent = np.isnan(values).all((-2, -1)).any(0)  # as at sea
    if count := int(is_bad.any(0)[~is_absent].sum()):
        failed = is_bad.any(0)[~is_absent].all(-1).any(0)
        if over and failed.any() and not failed.all():
            raise InputError(
                f"No draw of {listing(labels[failed])} has a finite cost and effect; see the "
                "status of those runs, or leave that strategy out."
            )
        raise InputError(
            f"{count:,} runs have no finite cost or effect; see their status. To leave out those "
            f"draws for every strategy, use result.dropna({(over or [DRAW])[0]!r})."
        )
    values[:, is_absent] = np.nan
    coords = {dim: given[dim] for dim in kept if dim in given.coords} | {STRATEGY: labels}
    dims = *kept, STRATEGY, DRAW
    return xr.Dataset({name: (dims, x) for name, x in zip(names, values, strict=True)}, coords)


def _names(keyword: str, given: object) -> list[str]:
    names: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{keyword}= must name a dim, or list several, but is {given!r:.60}.")
    return names


def _levelled(values: np.ndarray, rounding: float) -> np.ndarray:
    """Those that only rounding tells apart all take the lowest of their values."""
    rising = np.sort(values)
    distinct = rising[np.diff(rising, prepend=-np.inf) > rounding]
    return distinct[np.searchsorted(distinct, values, "right") - 1]


def _repeats(given: xr.Dataset, rounding: xr.Dataset) -> xr.DataArray:
    """Whether a strategy is an earlier one in every draw, as no coverage is at every age."""
    values = np.stack([given.cost, given.effect], -1)
    near = np.stack([rounding.cost, rounding.effect], -1)[..., None, None, :]
    means, found = values.mean(-2, keepdims=True), np.zeros(values.shape[:-2], bool)
    for i in range(1, given.sizes[STRATEGY]):
        # The means rule out nearly every pair, at little cost.
        alike = (abs(means[..., :i, :, :] - means[..., [i], :, :]) <= near).all((-2, -1))
        earlier = np.flatnonzero(alike.reshape(-1, i).any(0))
        gaps = abs(values[..., earlier, :, :] - values[..., [i], :, :])
        found[..., i] = (gaps <= near).all((-2, -1)).any(-1)
    return xr.DataArray(found, dims=given.cost.dims[:-1])


def _frontier(
    cost: np.ndarray, effect: np.ndarray, *rounding: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Verdicts, added costs and added effects. Of equal strategies the first is efficient."""
    verdict = np.full(len(cost), "dominated", object)
    added = np.full((2, len(cost)), np.nan)
    if np.isnan(cost).any():
        return np.full(len(cost), "", object), added[0], added[1]
    cost, effect = map(_levelled, (cost, effect), rounding)

    def icer(before: int, after: int) -> float:
        return float((cost[after] - cost[before]) / (effect[after] - effect[before]))

    hull: list[int] = []
    for i in np.lexsort((-effect, cost)):
        if hull and effect[i] <= effect[hull[-1]]:
            continue
        while len(hull) > 1 and icer(hull[-2], hull[-1]) > (1 + _TIED) * icer(hull[-1], i):
            verdict[hull.pop()] = "extendedly dominated"
        hull.append(i)
    verdict[hull] = EFFICIENT
    added[:, hull[1:]] = np.diff([cost[hull], effect[hull]])
    return verdict, added[0], added[1]


def _thresholds(given: ArrayLike | None, found: xr.Dataset) -> np.ndarray:
    if given is None:
        amounts = found.icer, found.cost_draws, found.effect_draws
        icer, cost, effect = (np.nanmax(abs(x.values), initial=0) for x in amounts)
        # If one strategy dominates there is no ICER, but the draws may still disagree.
        highest = icer or (effect and cost / effect) or 1
        return np.linspace(0, float(f"{1.5 * highest:.2g}"), 101)
    values = np.unique(finite_numbers("thresholds", given))
    if not values.size or values[0] < 0:
        raise InputError(f"thresholds must list amounts of 0 or more, but are {given!r:.60}.")
    return values


def _chance_of_being_best(benefit: xr.DataArray, rounding: xr.DataArray) -> xr.DataArray:
    """Strategies that tie in a draw share it."""
    is_best = benefit >= benefit.max(STRATEGY) - rounding
    return (is_best / is_best.sum(STRATEGY).where(is_best.any(STRATEGY))).mean(DRAW, skipna=False)
