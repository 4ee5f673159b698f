"""Finding regions that contain others."""

import numpy as np
import pandas as pd

from ...._errors import listing, warn

# With fewer cases or periods than these, equal numbers are too often chance.
ENOUGH_CASES = 20
ENOUGH_PERIODS = 3

_MOST_SUMS = 2_000_000  # regions by periods; beyond it periods are pooled, which keeps sums equal
_FEWEST_POOLS = 16
_MOST_SEARCHED = 300  # regions among which any subset is tried, at a cost of their number cubed
_ROUNDING = 1e-9
_MOST_NESTED = 5  # totals, each of which contains the others
_WIDEST = 2  # the largest of them, in times the smallest; large regions differ by more
_SLIP = 0.02  # the share by which a total may miss its parts, as when they are revised later
_UNLISTED = 1.25  # times the listed regions: a total with a few members that have no row
# A larger one must also move in step with them, more closely than a large region of its own would.
_MOSTLY_UNLISTED, _IN_STEP = 2, 0.05


def headings(records: pd.DataFrame) -> list[str]:
    """The regions that head an indented list, and so add up the rows in it."""
    if not records["indented"].any():
        return []
    rows = records.drop_duplicates(["origin", "line"])
    heads = rows[~rows["indented"] & rows["indented"].shift(-1, fill_value=False)]
    return list(heads["region"].unique())


def subtotals(records: pd.DataFrame) -> list[str]:
    """The regions that, in every period, equal the sum of their neighbours in the file.

    Warns of others that seem to contain some of the rest.
    """
    region, names = pd.factorize(records["region"].to_numpy(object))
    if len(names) < 3:
        return []
    period, starts = pd.factorize(records["start"])
    pools = min(len(starts), max(_MOST_SUMS // len(names), _FEWEST_POOLS))
    counts = np.zeros((len(names), pools))
    np.add.at(counts, (region, period % pools), records["cases"].fillna(0).to_numpy())
    dropped: list[str] = []
    while found := _sums_of_neighbours(counts):  # again, for the totals of totals
        dropped += list(names[found])
        names, counts = np.delete(names, found), np.delete(counts, found, axis=0)
    advice = "so cases may be counted twice. Keep one level with where (--where)."
    if containing := _containing(counts):
        warn(
            f"{listing(map(repr, names[containing]))}: in every period this is about the sum of "
            f"all the other regions, or somewhat more. It may be a total that contains them, "
            f"{advice}"
        )
    elif sums := _sums_of_any(counts):
        row, members = next(iter(sums.items()))
        warn(
            f"{listing(map(repr, names[list(sums)]), 5)}: in every period this equals a sum of "
            f"other regions ({names[row]!r} that of {listing(names[members], 5)}), {advice}"
        )
    return dropped


def report(names: list[str]) -> None:
    if names:
        warn(f"Left out as subtotals of other regions: {listing(names, 5)}.")


def _telling(counts: np.ndarray) -> np.ndarray:
    return (counts.sum(axis=1) >= ENOUGH_CASES) & ((counts > 0).sum(axis=1) >= ENOUGH_PERIODS)


def _varied(counts: np.ndarray) -> bool:
    """One member, or several in fixed proportion, can match by a single coincidence."""
    return bool(len(counts) > 1 and np.linalg.matrix_rank(counts) > 1)


def _sums_of_neighbours(counts: np.ndarray) -> list[int]:
    running = np.vstack([np.zeros(counts.shape[1]), counts.cumsum(axis=0)])
    totals, reached = counts.sum(axis=1), running.sum(axis=1)
    found = []
    for row in np.flatnonzero(_telling(counts)):
        last = min(np.searchsorted(reached, reached[row + 1] + totals[row]), len(counts))
        first = np.searchsorted(reached, reached[row] - totals[row])
        # The rows below it, those above it, or all the others.
        for begin, stop, own in ((row + 1, last, 0), (first, row, 0), (0, len(counts), 1)):
            equal = np.array_equal(running[stop] - running[begin], (1 + own) * counts[row])
            if equal and _varied(counts[begin:stop]):
                found.append(int(row))
                break
    return found


def _containing(counts: np.ndarray) -> list[int]:
    """The largest regions, if each is about the sum of all those that are smaller than these."""
    order = np.argsort(-counts.sum(axis=1), kind="stable")
    for top in range(min(_MOST_NESTED, len(counts) // 2), 0, -1):
        members = counts[order[top:]]
        rest, own = members.sum(axis=0), counts[order[top - 1]]
        if not rest.any() or (own > 0).sum() < ENOUGH_PERIODS:
            continue
        if top == 1 and np.abs(own - rest).sum() < _SLIP * own.sum():
            return [int(order[0])]
        ratio = own.sum() / rest.sum()
        in_step = np.abs(own - ratio * rest).sum() < _IN_STEP * own.sum() and len(members) > 2
        close = ratio <= _UNLISTED or (ratio <= _MOSTLY_UNLISTED and in_step)
        covers = (counts[order[:top]] >= (1 - _SLIP) * rest).all()
        covers &= counts[order[0]].sum() <= _WIDEST * own.sum()
        if covers and close and own.sum() >= ENOUGH_CASES and _varied(members):
            return [int(row) for row in order[:top]]
    return []


def _sums_of_any(counts: np.ndarray) -> dict[int, list[int]]:
    """Regions that equal a sum of smaller ones, wherever those stand, and their members."""
    if len(counts) > _MOST_SEARCHED:
        return {}
    basis, independent, found = np.zeros((0, counts.shape[1])), list[int](), {}
    telling = _telling(counts)
    for row in np.argsort(counts.sum(axis=1), kind="stable"):
        left = counts[row] - (basis @ counts[row]) @ basis
        left -= (basis @ left) @ basis
        if (size := np.linalg.norm(left)) > _ROUNDING * np.linalg.norm(counts[row]):
            basis = np.vstack([basis, left / size])
            independent.append(int(row))
        elif telling[row] and len(independent) < counts.shape[1]:
            weights = np.linalg.lstsq(basis @ counts[independent].T, basis @ counts[row])[0]
            members = [i for i, x in zip(independent, weights, strict=True) if round(x) == 1]
            if np.array_equal(counts[members].sum(axis=0), counts[row]) and _varied(
                counts[members]
            ):
                found[int(row)] = members
    return found
