"""Put points that take a similar number of steps side by side.

The lanes of a vector, like the threads of a warp, all wait for the slowest. A pilot run on the
processor counts the operations of a few points. The order changes no result, because a point never
depends on its neighbours.
"""

from collections.abc import Callable

import numpy as np

from .kernel import Points

Costs = Callable[[Points], np.ndarray]

_FEWEST_IN_A_GRID, _FEWEST_IN_A_TABLE = 1024, 4096  # points; the pilot then costs a few percent
_PILOT, _MOST_PAIRS, _FEWEST_PAIRS = 128, 24, 6
_NEIGHBOURS = 16  # the typical distance between two threads of a warp
_NEGLIGIBLE = 0.02  # of a point's cost
# Operations. Cheaper points gain less from any order than they lose by writing results far apart.
_CHEAP = 3000


def axis_order(points: Points, costs: Costs) -> tuple[int, ...] | None:
    """The axes, with the one along which neighbours differ least changing fastest.

    Each is judged by pairs of points that differ along it alone.
    """
    shape, rng = np.array(points.shape), np.random.default_rng(0)
    axes = np.flatnonzero(shape > 1)
    if len(axes) < 2 or points.count < _FEWEST_IN_A_GRID:
        return None
    pairs = int(np.clip(points.count // (64 * (len(axes) + 1)), _FEWEST_PAIRS, _MOST_PAIRS))
    apart = np.minimum(shape - 1, _NEIGHBOURS)
    firsts = rng.integers(shape, size=(pairs, len(shape)))
    others = np.where(firsts + apart < shape, firsts + apart, np.maximum(firsts - apart, 0))
    others = np.where(others == firsts, shape - 1, others)
    index = np.stack(
        [firsts, *(np.where(np.arange(len(shape)) == i, others, firsts) for i in axes)]
    )
    flat = np.ravel_multi_index(tuple(index.reshape(-1, len(shape)).T), points.shape)
    spent = costs(points.take(np.asarray(flat)))
    first, *moved = spent.reshape(-1, pairs)
    if spent.mean() < _CHEAP:
        return None
    slopes = np.zeros(len(shape))
    for axis, cost in zip(axes, moved, strict=True):
        if (change := np.abs(cost - first)).mean() > _NEGLIGIBLE * spent.mean():
            slopes[axis] = change.sum() / np.abs(others - firsts)[:, axis].sum()
    return tuple(np.argsort(-slopes, kind="stable").tolist())


def row_order(points: Points, costs: Costs) -> np.ndarray | None:
    """For a table: its rows, by the column with the highest rank correlation with the cost."""
    if len(points.shape) > 1 or points.count < _FEWEST_IN_A_TABLE:
        return None
    rows = np.random.default_rng(0).integers(points.count, size=_PILOT)
    spent = costs(points.take(rows))
    columns = [x for x in points.args if x.shape == points.shape]
    strengths = [abs(np.mean(_ranks(x[rows]) * _ranks(spent))) for x in columns]
    # A weak guide would only scramble whatever order the table already has.
    if spent.mean() < _CHEAP or max(strengths, default=0) <= 0.5:
        return None
    column = columns[int(np.argmax(strengths))]
    if (column[1:] >= column[:-1]).all() or (column[1:] <= column[:-1]).all():
        return None
    # Into a few classes, which NumPy sorts in linear time.
    return np.argsort(np.searchsorted(np.sort(column[rows]), column).astype(np.uint8), stable=True)


def _ranks(values: np.ndarray) -> np.ndarray:
    below = np.searchsorted(np.sort(values), values).astype(float)
    return (below - below.mean()) / (below.std() or 1)
