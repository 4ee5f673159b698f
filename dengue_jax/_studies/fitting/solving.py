"""The kernel that reads a model at the times of its reports, here or on a dask cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._integrate.horizon import Horizon
from ..._problem.function import Inputs
from ..._problem.gradients import ENTRY, Derivatives
from ..._problem.job import Job
from ..._problem.outputs import Output
from ..._problem.running import run_points
from ..._sweep.cluster import cluster_of
from .reports import Reported

_FAMILY = "trajectory"


class Readings(NamedTuple):
    """For each column. A flow is its amount since the time before."""

    values: list[np.ndarray]  # (point, time x element)
    slopes: list[np.ndarray]  # (point, entry, time x element)
    status: np.ndarray


@dataclass(frozen=True)
class _Kernel(Derivatives):
    """The readings, and their derivatives by all the entries, or by the one in `ENTRY`."""

    targets: tuple[Reported, ...]

    def __call__(self, inputs: Inputs) -> tuple[dict[str, Array], Array]:
        function, inputs, taken = self.apart(inputs, ENTRY)
        quantities = [x.quantity for x in function.outputs]
        if self.names:
            wanted = list(dict.fromkeys(quantities))
            values, slopes, status, _ = function.jacobian(
                _FAMILY, wanted, self.names, inputs, taken.get(ENTRY)
            )
            each = [jnp.concatenate([values[x][None], slopes[x]]) for x in quantities]
        else:
            values, status = function(inputs)
            each = [values[x.name][None] for x in function.outputs]
        named = zip(function.outputs, self.targets, each, strict=True)
        return {output.name: target.reduced(x) for output, target, x in named}, status


def readings(
    job: Job, targets: Sequence[Reported], by: tuple[str, ...], points: Inputs, count: int
) -> Readings:
    """Each leaf of `points` has `count` rows, or one."""
    if (cluster := cluster_of(job)) is None:
        return _readings(job, targets, by, points, count)
    # One row would count as shared by all points, which is another kernel to compile.
    parts = np.array_split(np.arange(count), max(min(cluster.threads, count // 2), 1))
    tasks = [
        (targets, by, jax.tree.map(lambda x, i=i: x if len(x) == 1 else x[i], points), len(i), 1)
        for i in parts
    ]
    return jax.tree.map(lambda *x: np.concatenate(x), *cluster.map(_readings, tasks))


def _readings(
    job: Job,
    targets: Sequence[Reported],
    by: tuple[str, ...],
    points: Inputs,
    count: int,
    threads: int | None = None,
) -> Readings:
    outputs = tuple(Output(f"{i}", x.quantity) for i, x in enumerate(targets))
    saves = np.shape(points.times.listed)[-1]  # type: ignore[arg-type]
    function = replace(job.function, outputs=outputs, horizon=Horizon(saves=saves))
    entries = function.packing(by).size
    is_reversed = function.is_reversed(_FAMILY) or function.goes_backwards(
        [x.quantity for x in outputs], by
    )
    # With a lane for each entry, even a single series fills the vectors and the threads.
    has_lanes = entries > 1 and not is_reversed
    shape = (count, entries) if has_lanes else (count,)
    if has_lanes:
        points = jax.tree.map(lambda x: x[:, None], points)
        points = points._replace(given={**points.given, ENTRY: np.arange(float(entries))[None]})
    kernel = _Kernel(function, function.method, by, tuple(targets))
    found, status, _ = run_points(kernel, points, shape, job.usage, threads)
    lanes, values, slopes = int(np.prod(shape[1:])), [], []
    for output in outputs:
        x = found[output.name]
        x = x.reshape(count, lanes, x.shape[1], -1)
        values.append(x[:, 0, 0])
        slopes.append(x[:, :, 1:].reshape(count, entries, x.shape[-1]))
    return Readings(values, slopes, status.reshape(count, lanes).max(1))
