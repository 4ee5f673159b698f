"""NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), on a density made with `dj.function`.

A region's chains run side by side, as lanes of one solve. Each starts from the Laplace
approximation at a mode that it has found for itself, and moves in coordinates in which that is a
standard normal. So the warm-up has little left to learn, and its trees are short from the start.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from scipy import optimize

from ..._model.forcing import Series, table_name
from ..._problem.job import Job
from ..._problem.pure import function
from ..._sweep.cluster import cluster_of
from ..._tracing import precision
from ..._types import Tree
from ..._variables import STATUS
from ..fitting.likelihood import LEAST_EXPECTED
from ..fitting.observing import SOLVER_OPTIONS, Observations
from .priors import Prior
from .running import Plan, Sample, progress_bar, sample_of
from .target import Density

_TRIED, _CLIMBED = 500, 3  # by each chain: draws of the prior, and the best of them
_MOST_CLIMBING_STEPS = 500
_NEGLIGIBLE = 15.0  # how far below the best, as a log, the mass of a mode is of no account
_NUDGE = 1e-4  # of a prior's spread, for the differences of the gradient
_FEWEST_WARM_UP, _MOST_WARM_UP = 150, 400
_AT_ONCE = 50  # iterations, between which Ctrl-C is heard
_ACCEPTANCE = 0.85
_MOST_DENSE = 30  # unknowns; a warm-up is too short to estimate a larger covariance
# A prior's table is even in the arcsinh of its position, and ends 80,000 spreads from its median.
_NODES = np.linspace(-12, 12, 2**14 + 1)
_IMPOSSIBLE = -1e30
_SHORTEST = 1e-9  # days, of a run that is read only at its start


class _Region(NamedTuple):
    """All that tells a region from another with the same times."""

    inputs: dict[str, np.ndarray]
    readers: Tree
    reported: np.ndarray  # (column, period)
    used: np.ndarray
    covariates: dict[str, np.ndarray]
    units: dict[str, np.ndarray]


def _region(target: Density, series: int) -> _Region:
    data, seasons = target.data, target.data.seasons
    inputs = data.with_population(np.array([series]), {})
    inputs = {name: x[0] for name, x in inputs.items()}
    inputs |= {name: x[series] for name, x in data.own_params.items()}
    for name in (name for name in data.job.model.series if table_name(name) in data.by_series):
        inputs[f"{name}_series"] = data.by_series[table_name(name)][series, ..., 0]
    own = data.readers, *map(seasons.by_column, (seasons.observed, seasons.used))
    rest = jax.tree.map(lambda x: x[series], (*own, seasons.covariates, dict(target.units)))
    return _Region(inputs, *rest)


def _spread(prior: Prior) -> tuple[float, float]:
    """The median of its position, and half the distance between the quartiles."""
    low, middle, high = prior.position_at(np.array([0.25, 0.5, 0.75]))
    return middle, (high - low) / 2 or 1.0


def _log_prior(prior: Prior, position: Array) -> Array:
    """From a table, since SciPy's distributions cannot be traced. It is good to six digits."""
    middle, spread = _spread(prior)
    table = np.maximum(prior.log_density(middle + spread * np.sinh(_NODES)), _IMPOSSIBLE)
    at = jnp.arcsinh(((position % 1 if prior.wraps else position) - middle) / spread)
    at = (at - _NODES[0]) / (_NODES[1] - _NODES[0])
    row = jnp.clip(at.astype(int), 0, len(_NODES) - 2)
    left, right = jnp.asarray(table)[row], jnp.asarray(table)[row + 1]
    return jnp.where(jnp.abs(at - row) <= 1, left + (at - row) * (right - left), _IMPOSSIBLE).sum()


def _model_function(data: Observations, times: np.ndarray) -> Callable[..., dict[str, Array]]:
    """A series that goes by region is one of its inputs."""
    job, first = data.job, times[0] - data.burn_in
    forcings = [
        (name, replace(x, cube=None) if isinstance(x, Series) else x)
        for name, x in job.model.forcings
    ]
    options = {name: getattr(job.settings, name) for name in SOLVER_OPTIONS if name != "client"}
    return function(
        replace(job.model, forcings=tuple(forcings)),  # type: ignore[arg-type]
        outputs=list(dict.fromkeys(x.name for x in data.targets.values())),
        params={name: job.fixed[name] for name in data.fixed},
        start=first,
        days=max(np.nextafter(times[-1] - first, np.inf), _SHORTEST),
        t_eval=times,
        **options,
    )


def _potential(target: Density, times: np.ndarray) -> Callable[[_Region, Array], Array]:
    """Minus the log density of a position."""
    data, solve = target.data, _model_function(target.data, times)
    equations, floors = (
        data.job.function.equations,
        np.where(data.is_signed, -np.inf, LEAST_EXPECTED),
    )

    def potential(region: _Region, position: Array) -> Array:
        values: dict[str, Any] = dict(data.fixed_noise)
        total = jnp.zeros(())
        for name, at in target.parts(position).items():
            prior = target.priors[name]
            total += _log_prior(prior, at)
            values[name] = prior.value(at, jnp) * region.units.get(name, 1)
        inputs: dict[str, Any] = region.inputs | {name: values[name] for name in target.inputs}
        found = solve(inputs)
        if any(x.params for x in data.likelihoods.values()):
            values |= equations.resolve({**data.job.fixed, **inputs})
        for i, (column, likelihood) in enumerate(data.likelihoods.items()):
            reported, used = data.targets[column], region.used[i]
            expected = region.readers[i].of(reported.reduced(found[reported.name][None])[0].ravel())
            share = target.reporting.names[i]
            expected *= target.reporting.known.get(share) or values[share]
            # What is not used gets harmless numbers, or its slope would be NaN times zero.
            expected = jnp.where(used, jnp.maximum(expected, floors[i]), 0.5)
            by_period = {x: jnp.where(used, region.covariates[x], 1) for x in likelihood.covariates}

            def density(*report: Any, of: Any = likelihood.log_density) -> Array:
                return of(*report[:2], values | report[2])

            each = jax.vmap(density)(jnp.where(used, region.reported[i], 1), expected, by_period)
            total += jnp.where(used, each, 0).sum()
        return jnp.where((found[STATUS] == 0) & jnp.isfinite(total), -total, jnp.inf)

    return potential


class _Frame(NamedTuple):
    """For each chain: a position is `centre + axes @ z`."""

    centre: np.ndarray
    axes: np.ndarray


class _Sampler:
    """It is compiled once for all the regions that report at these `times`."""

    def __init__(self, target: Density, plan: Plan, times: np.ndarray) -> None:
        self._target, self._plan, self._size = target, plan, len(target.wraps)
        potential = _potential(target, times)
        self._slopes = jax.jit(jax.vmap(jax.value_and_grad(potential, 1), (None, 0)))
        self._spreads = target.by_entry([_spread(x)[1] for x in target.priors.values()])
        self._warm_up = _AT_ONCE * (
            np.clip(plan.draws // 2, _FEWEST_WARM_UP, _MOST_WARM_UP) // _AT_ONCE
        )
        begin, advance = hmc(
            potential_fn_gen=lambda region, x: lambda z: potential(region, x.centre + x.axes @ z)
        )

        def started(region: _Region, frame: _Frame, first: ParamInfo, key: Array) -> Tree:
            return begin(
                first,
                int(self._warm_up),
                step_size=self._size**-0.25,
                dense_mass=self._size <= _MOST_DENSE,
                target_accept_prob=_ACCEPTANCE,
                trajectory_length=None,
                model_args=(region, frame),
                rng_key=key,
            )

        def advanced(region: _Region, frame: _Frame, state: Tree) -> Tree:
            def step(state: Tree, _: None) -> Tree:
                state = advance(state, (region, frame))
                return state, (
                    frame.centre + frame.axes @ state.z,
                    state.diverging,
                    state.num_steps,
                )

            return lax.scan(step, state, length=_AT_ONCE)

        self._started = jax.jit(jax.vmap(started, (None, 0, 0, 0)))
        self._advanced = jax.jit(jax.vmap(advanced, (None, 0, 0)))
        self._solves = 0

    def _at(self, region: _Region, positions: np.ndarray) -> list[np.ndarray]:
        """The potential and its gradient at each."""
        chains, count = self._plan.chains, len(positions)
        self._solves += count
        batches = np.resize(positions, (-(-count // chains), chains, self._size))
        found = zip(*(self._slopes(region, x) for x in batches), strict=True)
        return [np.concatenate(x)[:count] for x in found]

    def _climbed(self, region: _Region, start: np.ndarray) -> tuple[float, np.ndarray]:
        worst = self._at(region, start[None])[0][0]

        def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = (y[0] for y in self._at(region, (start + x * self._spreads)[None]))
            if not np.isfinite(value + slope.sum()):  # a line search backs away only from numbers
                return worst + 1 + abs(worst), np.zeros_like(x)
            return value, slope * self._spreads

        options = {"maxiter": _MOST_CLIMBING_STEPS, "maxcor": 30, "ftol": 1e-7}
        found = optimize.minimize(cost, 0 * start, method="L-BFGS-B", jac=True, options=options)
        return found.fun, start + found.x * self._spreads

    def _axes(self, region: _Region, mode: np.ndarray) -> np.ndarray:
        """Of the Laplace approximation, which is made no wider than the priors."""
        steps = np.diag(_NUDGE * self._spreads)
        above, below = (self._at(region, mode + x)[1] * self._spreads for x in (steps, -steps))
        bends = np.nan_to_num(above - below, posinf=0, neginf=0) / (2 * _NUDGE)
        strengths, axes = np.linalg.eigh((bends + bends.T) / 2)
        return self._spreads[:, None] * axes / np.sqrt(np.maximum(np.abs(strengths), 0.25))

    def _frames(self, series: int, rng: np.random.Generator) -> tuple[_Frame | None, float]:
        """With the share of the prior at which the model could not be solved."""
        target, region, chains = self._target, _region(self._target, series), self._plan.chains
        tried = target.draw(chains * _TRIED, rng)
        for part in target.parts(tried[::2]).values():  # a curve is more often level than jagged
            part[...] = part[(slice(None), *[slice(1)] * (part.ndim - 1))]
        judged = target.judge(np.full(len(tried), series), tried)
        self._solves, failed = len(tried), float(judged.failed.mean())
        heights = judged.prior + judged.likelihood
        if not np.isfinite(heights).any():
            return None, failed
        modes = []
        for rows in np.split(np.arange(len(tried)), chains):
            rows = rows if np.isfinite(heights[rows]).any() else np.arange(len(tried))
            best = [i for i in rows[np.argsort(-heights[rows])[:_CLIMBED]] if heights[i] > -np.inf]
            modes.append(min((self._climbed(region, tried[i]) for i in best), key=lambda x: x[0]))
        costs, centres = map(np.array, zip(*modes, strict=True))
        axes = np.array([self._axes(region, x) for x in centres])
        masses = np.linalg.slogdet(axes)[1] - costs
        kept = np.where(masses > masses.max() - _NEGLIGIBLE, np.arange(chains), masses.argmax())
        return _Frame(centres[kept], axes[kept]), failed

    def sample(self, series: int, tick: Callable[[int], object]) -> Sample:
        target, plan, region = self._target, self._plan, _region(self._target, series)
        rng = plan.generator(target, series, 0)
        frame, failed_in_prior = self._frames(series, rng)
        if frame is None:
            return sample_of(
                target, series, None, plan, failed_in_prior, failed_in_prior, self._solves
            )
        z = rng.standard_normal(frame.centre.shape)
        for _ in range(2):  # a chain that cannot start there starts at its mode
            value, slope = self._at(region, frame.centre + np.einsum("nij,nj->ni", frame.axes, z))
            z *= (value < self._at(region, frame.centre)[0] + _NEGLIGIBLE + self._size)[:, None]
        first = ParamInfo(z, value, np.einsum("nij,ni->nj", frame.axes, slope))
        keys = jax.random.split(jax.random.key(rng.integers(2**32)), plan.chains)
        state, parts = self._started(region, frame, first, keys), []
        for _ in range(math.ceil((self._warm_up + plan.draws) / _AT_ONCE)):
            state, part = self._advanced(region, frame, state)
            parts.append(list(map(np.asarray, part)))
            tick(int(parts[-1][2].sum()))
        positions, diverged, steps = (np.concatenate(x, axis=1) for x in zip(*parts, strict=True))
        kept = slice(self._warm_up, self._warm_up + plan.draws)
        positions = positions[:, kept].reshape(-1, self._size)
        rows = np.full(len(positions), series)
        # A failed solve only turns a path back, so they are looked for about the draws.
        about = positions + (rng.permutation(positions) - rng.permutation(positions)) / 2
        failed = float(target.judge(rows, about).failed.mean())
        solves = self._solves + int(steps.sum()) + 2 * len(rows)
        found = sample_of(
            target, series, target.judge(rows, positions), plan, failed_in_prior, failed, solves
        )
        return found._replace(divergences=int(diverged[:, kept].sum()))


def _samples(target: Density, series: np.ndarray, plan: Plan) -> Iterator[tuple[int, Sample]]:
    samplers: dict[bytes, _Sampler] = {}
    bar = progress_bar(desc="posterior", unit=" solves", unit_scale=True)
    with bar, precision(), np.errstate(all="ignore"):
        for i in series.tolist():
            times = np.unique(target.data.seasons.times[i])
            if times.tobytes() not in samplers:
                samplers[times.tobytes()] = _Sampler(target, plan, times)
            yield i, samplers[times.tobytes()].sample(i, bar.update)


def _on_a_worker(job: Job, target: Density, series: np.ndarray, plan: Plan) -> Tree:
    target = replace(target, data=replace(target.data, job=job))
    return dict(_samples(target, series, plan)), target.failures


def samples(target: Density, series: np.ndarray, plan: Plan) -> dict[int, Sample]:
    """A cluster shares out the regions, since one step of a chain is too short to send."""
    if (cluster := cluster_of(target.data.job)) is None:
        return dict(_samples(target, series, plan))
    bare = replace(target, data=replace(target.data, job=None))  # type: ignore[arg-type]
    parts = np.array_split(series, max(min(cluster.threads, len(series)), 1))
    found: dict[int, Sample] = {}
    for some, failures in cluster.map(_on_a_worker, [(bare, x, plan) for x in parts]):
        found |= some
        target.failures.update(failures)
    return found
