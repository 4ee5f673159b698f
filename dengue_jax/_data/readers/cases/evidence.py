"""What the counts themselves show: regions that contain others, running totals and odd years."""

from collections import defaultdict

import numpy as np
import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables.options import as_list, option
from ...tables.table import check_wanted, matches
from ...times.periods import middle, reporting_year

NONE = "none"  # as in totals="none"

# With fewer cases or periods than these, equal numbers are too often chance.
ENOUGH_CASES = 20
ENOUGH_PERIODS = 3

_MOST_SUMS = 2_000_000  # regions by periods; beyond it periods are pooled, which keeps sums equal
_FEWEST_POOLS = 16
_MOST_SEARCHED = 300  # regions among which any subset is tried, at a cost of their number cubed
_ENOUGH_FOR_ANY = 100  # cases; among provinces, smaller counts matched some sum by chance
_MOST_PARTS = 20  # regions among which every subset is tried
_MOST_IN_SHORT = 50_000  # counts
_SELDOM = 0.02  # the chance below which exact sums are asked about
_CLOSER = 10  # times nearer to the sum of its members than to a multiple of any one
_MOST_NESTED = 5  # totals, each of which contains the others
_WIDEST = 2  # the largest of them, in times the smallest; large regions differ by more
_SLIP = 0.02  # the share by which a total may miss its parts, as when they are revised later
_NEAR = 0.1  # the same as a share of its length, with room for a slip that is in one period
_UNLISTED = 1.25  # times the listed regions: a total with a few members that have no row
# A larger one must also move in step with them, more closely than a large region of its own would.
_MOSTLY_UNLISTED, _IN_STEP = 2, 0.05

# Rises without a fall. The start of an outbreak has some; a few more, and it is worth a word.
_SUSPECT_RISES = 5
_TELLING_RISES = 8  # with a drop at the new year, or kept up for most of a year
_MOST_OF_A_YEAR = 270  # days
_CERTAIN_RISES = 20  # in one series
_CORRECTIONS = 0.1  # the share of a running total's moves that may be falls
_CORRECTED = 0.02  # the share of its rise that they may take back
_MOST_FALLS = 0.3  # of the moves; counts fall about as often as they rise
_RESTART = 0.5  # a total that drops below this share of itself has begun again, or is a slip
_ONE_PERIOD = 2  # times the largest later count; a first total above it holds earlier periods too
_DAY = pd.Timedelta(days=1)

_BULK = 10  # a stray is in the outer tenth of the cases, and ten times further than any gap within
_FEWEST_EVENTS = 5
_NEARLY_A_YEAR = 300  # days; a shorter run of zeros may be the low season


def headings(rows: pd.DataFrame) -> list[str]:
    """The regions that head an indented list, and so add up the rows in it."""
    heads = rows[~rows["indented"] & rows["indented"].shift(-1, fill_value=False)]
    return list(heads["region"].unique())


def subtotals(records: pd.DataFrame, stated: object) -> list[str]:
    """The regions that are sums of others: those `stated` by the user, or else those shown to be.

    Asks about one that only seems to contain the rest.
    """
    region, names = pd.factorize(records["region"].to_numpy(object))
    if stated is not None:
        wanted = [] if as_list(stated) == [NONE] else stated
        check_wanted(pd.Series(names), "totals", wanted)
        return list(names[matches(pd.Series(names), wanted)])
    if len(names) < 3:
        return []
    period, starts = pd.factorize(records["start"])
    pools = min(len(starts), max(_MOST_SUMS // len(names), _FEWEST_POOLS))
    counts = np.zeros((len(names), pools))
    np.add.at(counts, (region, period % pools), records["cases"].fillna(0).to_numpy())
    dropped: list[str] = []
    while found := _sums_of_neighbours(counts) or _sums_of_any(counts):  # then totals of totals
        dropped += list(names[found])
        names, counts = np.delete(names, found), np.delete(counts, found, axis=0)
    if containing := _containing(counts):
        sign = "in every period this is about the sum of all the other regions, or somewhat more"
        doubt = ask_of_totals(list(names[containing]), dropped, sign)
        others = np.delete(counts, containing, axis=0)
        shapes = others / others.sum(axis=1, keepdims=True).clip(min=1)
        if np.abs(shapes - shapes.mean(axis=0)).sum(axis=1).max() > _IN_STEP:
            raise doubt
        warn(str(doubt))  # regions in fixed proportion can match by a single coincidence
    elif exact := _exact_sums(counts):
        sign = "in every period this is the sum of some other regions"
        raise ask_of_totals(list(names[exact]), dropped, sign)
    report(dropped)
    return dropped


def ask_of_totals(suspects: list[str], known: list[str], evidence: str) -> InputError:
    return InputError(
        f"{listing(map(repr, suspects), 8)}: {evidence}. If such regions contain others, leave "
        f"them out with {option('totals', known + suspects)}. If not, give "
        f"{option('totals', known or NONE)}."
    )


def report(names: list[str]) -> None:
    if names:
        warn(f"Left out as subtotals of other regions: {listing(names, 5)}.")


def _telling(counts: np.ndarray, cases: int = ENOUGH_CASES) -> np.ndarray:
    return (counts.sum(axis=1) >= cases) & ((counts > 0).sum(axis=1) >= ENOUGH_PERIODS)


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


def _sums_of_any(counts: np.ndarray) -> list[int]:
    """The regions that are a sum of smaller ones, wherever those stand, but for a slip.

    With more candidates than periods some sum fits by chance, so the search stops there.
    """
    if len(counts) > _MOST_SEARCHED:
        return []
    order = np.argsort(counts.sum(axis=1), kind="stable")
    # The same least squares in fewer rows. The diagonal is what no mix of smaller regions fits.
    compact = np.asarray(np.linalg.qr(counts[order].T, mode="r"))
    smaller, found, telling = list[int](), [], _telling(counts[order], _ENOUGH_FOR_ANY)
    for k, own in enumerate(counts[order]):
        is_near = np.linalg.norm(compact[k:, k]) <= _NEAR * np.linalg.norm(own)
        if telling[k] and is_near and 1 < len(smaller) <= len(own):
            from scipy.optimize import nnls  # slow to import

            weights = nnls(compact[:, smaller], compact[:, k], maxiter=_MOST_SEARCHED**2)[0]
            members = counts[order[smaller]][weights > 0.5]
            slip = np.abs(own - members.sum(axis=0)).sum()
            # Any region is near a sum of others that share its season, and as near to one of them.
            scaled = members * own.sum() / members.sum(axis=1, keepdims=True)
            unlike = np.abs(own - scaled).sum(axis=1).min(initial=np.inf)
            if slip <= _SLIP * own.sum() and _CLOSER * slip < unlike and _varied(members):
                found.append(int(order[k]))
                continue
        smaller += [k] * bool(own.any())
    return found


def _exact_sums(counts: np.ndarray) -> list[int]:
    """In a table too short for least squares, the regions that equal a sum of any others.

    A sum that is no larger is taken to match a count of n by a chance of 1 in n + 1. The regions
    are returned only if, with all the sums that were tried, they would seldom all match so.
    """
    if counts.size > _MOST_IN_SHORT:
        return []
    whole, total = counts.astype(np.uint64), counts.sum(axis=0)
    whole //= max(np.gcd.reduce(whole, axis=None), np.uint64(1))  # round numbers match more easily
    # One number for each region, which adds as its counts do.
    weights = np.random.default_rng(0).integers(2**63, size=counts.shape[1], dtype=np.uint64)
    keys, found, log_chance = whole @ weights, [], 0.0
    for row in np.argsort(-counts.sum(axis=1))[:_MOST_SEARCHED].tolist():
        own = counts[row]
        parts = np.flatnonzero((counts <= own).all(axis=1) & counts.any(axis=1))
        parts, log_odds = parts[keys[parts] != keys[row]], -np.log1p(whole[row]).sum()
        is_all_the_rest = len(parts) > 1 and np.array_equal(2 * own, total)
        if is_all_the_rest and log_odds < np.log(_SELDOM) and (own.size == 1 or _varied(counts)):
            return [row]
        log_odds += len(parts) * np.log(2) + np.log(len(counts))
        if len(parts) > _MOST_PARTS or log_odds > 0 or own.sum() < ENOUGH_CASES:
            continue
        sums = np.zeros(1, np.uint64)
        for key in keys[parts]:
            sums = np.append(sums, sums + key)
        for subset in np.flatnonzero(sums == keys[row])[:1]:
            if _varied(counts[parts[subset >> np.arange(len(parts)) & 1 == 1]]):
                found.append(row)
                log_chance += log_odds
    return sorted(found) if log_chance < np.log(_SELDOM) else []


def _steps(cases: pd.DataFrame) -> pd.DataFrame:
    """The known counts, each with the one `before` it in its region."""
    rows = cases.dropna(subset="cases").assign(year=reporting_year)
    previous = rows.groupby("region")[["cases", "year", "end"]].shift()
    return rows.assign(
        before=previous["cases"],
        last_end=previous["end"],
        same_year=previous["year"] == rows["year"],
        step=rows["cases"] - previous["cases"],
    )


def check_not_running(cases: pd.DataFrame, origin: str, named: bool) -> None:
    """Ask about counts that only ever rise within a year. A column may be `named` as doing so."""
    rows = _steps(cases)
    within = rows[rows["same_year"]]
    step = within["step"]
    up, down = step.to_numpy() > 0, step.to_numpy() < 0
    # Most files have many falls and no long climb, and need no figures for each year.
    climbs = np.bincount(down.cumsum(), up, minlength=1).max() >= _CERTAIN_RISES
    seldom_falls = up.sum() >= _SUSPECT_RISES and down.sum() <= _CORRECTIONS * up.sum()
    if not (named or climbs or seldom_falls):
        return
    series = within.assign(rise=up, fall=down).groupby(["region", "year"])
    each = series.agg(
        rises=("rise", "sum"),
        falls=("fall", "sum"),
        sizes=("step", "nunique"),
        latest=("step", "last"),
        most=("step", "max"),
        first=("last_end", "min"),
        last=("end", "max"),
    )
    each = each[each["sizes"] > 1]  # even steps are no sign: cases do not come so
    long = (each["last"] - each["first"]).dt.days >= _MOST_OF_A_YEAR
    certain = (long & (each["rises"] >= _TELLING_RISES)) | (each["rises"] >= _CERTAIN_RISES)
    rises, falls = each["rises"].sum(), down.sum()
    # A total that starts again each season falls once a year, and almost all the way.
    restarts = (within["cases"] < _RESTART * within["before"]) & (falls <= _CORRECTIONS * rises)
    taken_back = -step[(step < 0) & ~(restarts & (each["rises"].max() >= _CERTAIN_RISES))].sum()
    rising = falls <= _CORRECTIONS * rises and taken_back <= _CORRECTED * step[step > 0].sum()
    drops = (rows["step"][~rows["same_year"]] < 0).any() and (each["rises"] > 1).sum() > 1
    advice = (
        f"If they are, give {option('cumulative', True)} to take differences; if not, "
        f"{option('cumulative', False)}."
    )
    fault = f"The counts in {origin} only ever rise within a year, so they may be running totals."
    if named and falls <= _MOST_FALLS * (step != 0).sum():
        raise InputError(f"The counts in {origin} are named as running totals. {advice}")
    # Counts that rise to the end of a file are mostly still gathering pace.
    level = falls == 0 and rises > _SUSPECT_RISES and (2 * each["latest"] < each["most"]).all()
    level &= each["rises"].max() >= _SUSPECT_RISES
    if rising and (certain.any() or level or (drops and rises >= _TELLING_RISES)):
        raise InputError(f"{fault} {advice}")
    if rising and rises >= _SUSPECT_RISES and each["rises"].max() >= _SUSPECT_RISES - 1:
        warn(f"{fault} {advice}")
    elif len(odd := each[(each["falls"] == 0) & (each["rises"] >= _CERTAIN_RISES)]):
        years = listing((f"{region} {year}" for region, year in odd.index), 5)
        warn(f"The counts only ever rise in {years}, which may be running totals among counts.")


def differences(cases: pd.DataFrame, origin: str) -> pd.DataFrame:
    """The new cases of each period. One that follows a gap is stretched back over it."""
    rows = _steps(cases)
    moves = rows["step"][rows["same_year"] & (rows["step"] != 0)]
    if (moves < 0).sum() > max(_MOST_FALLS * len(moves), 1):
        raise InputError(
            f"The counts in {origin} fall {(moves < 0).sum():,} times within a year, so they are "
            f"not running totals. Name another column, or give {option('cumulative', False)}."
        )
    following = rows.groupby("region")["cases"].shift(-1)
    dips = (rows["cases"] < _RESTART * rows["before"]) & (following >= rows["before"])
    dips &= rows["same_year"]
    _report(rows[dips], "The running total dips and recovers, and is read as missing")
    rows = _steps(rows[~dips][list(cases)])

    turns = rows["step"][~rows["same_year"] & (rows["before"] > 0)]
    yearly = 2 * (turns < 0).sum() >= len(turns)
    yearly |= (rows["step"][rows["same_year"]] >= 0).all() and (turns < 0).any()
    collapses = rows["cases"] < _RESTART * rows["before"]
    _report(rows[collapses & rows["same_year"]], "The running total is taken to start again")
    starts = rows["before"].isna() | collapses | (~rows["same_year"] & yearly)
    run = starts.cumsum()
    # A fall corrects earlier reports, so it comes off the latest of them, and the last total holds.
    totals = rows["cases"][::-1].groupby(run[::-1]).cummin()[::-1]
    falls = ~starts & (rows["step"] < 0)
    _report(rows[falls], "The running total falls, which is taken off the periods before")
    new = totals - totals.shift().mask(starts, 0)

    length = (rows["end"] - rows["start"] + _DAY).dt.days
    after_gap = rows["start"] > rows["last_end"] + _DAY
    opens = starts & (new > 0) & (middle(rows).dt.day_of_year > length + 1)
    opens &= rows["before"].isna() | after_gap
    backlog = opens & (new > _ONE_PERIOD * new.mask(starts).groupby(run).transform("max"))
    _report(rows[backlog], "The first total holds earlier periods too, and is read as missing")
    _report(rows[opens & ~backlog], "The first total may hold earlier periods, but is read as one")
    stretched = after_gap & ~starts & (new > 0)
    _report(rows[stretched], "A total follows a gap, so its period is stretched back over the gap")

    result = cases.assign(cases=new.mask(backlog))
    result.loc[rows.index[stretched], "start"] = rows["last_end"][stretched] + _DAY
    # The step across a gap also tells what its blank periods held: nothing, or part of the next.
    known = pd.Series(np.select([stretched, after_gap & ~starts], [2, 1], 0), rows.index)
    gap = known.reindex(cases.index).groupby(cases["region"]).bfill()
    gap = gap.mask(cases.index.isin(rows.index))
    result.loc[gap == 1, "cases"] = 0.0
    return result[gap != 2].reset_index(drop=True)


def _report(rows: pd.DataFrame, what: str) -> None:
    if len(rows):
        places = (f"{x.region} {x.start:%Y-%m-%d} ({x.cases:,.0f})" for x in rows.itertuples())
        warn(f"{what}: {listing(places, 3)}.")


def warn_of_odd_years(cases: pd.DataFrame) -> None:
    """Warn of a year that is a copy of another, and of a year with nothing but zeros."""
    copies: dict[tuple[int, int], list[str]] = defaultdict(list)
    seen: dict[tuple[str, bytes], int] = {}
    empty = []
    counts = cases["cases"].to_numpy()
    days = ((cases["end"] - cases["start"]).dt.days.to_numpy() + 1) * ~np.isnan(counts)
    for (region, year), rows in cases.groupby(["region", reporting_year(cases)]).indices.items():
        values = counts[rows[:52]]  # a copy may lack its original's week 53
        if days[rows].sum() >= _NEARLY_A_YEAR and len(rows) > 1 and np.nansum(counts[rows]) == 0:
            empty.append(f"{region} {year}")
        elif np.nansum(values) >= ENOUGH_CASES and (values > 0).sum() >= ENOUGH_PERIODS:
            original = seen.setdefault((region, values.tobytes()), year)
            if original != year:
                copies[year, original].append(region)
    for (year, original), regions in copies.items():
        warn(
            f"The counts for {year} repeat those for {original} in {len(regions)} "
            f"region{'s' * (len(regions) > 1)}: {listing(regions, 5)}. One year may be a copy."
        )
    if empty:
        warn(f"These years are all zero, and may be missing: {listing(empty, 10)}.")


def refuse_stray_dates(events: pd.DataFrame) -> None:
    """A mistyped year in a line list would add months of zeros."""
    times = np.sort(events["start"].to_numpy("datetime64[D]"))
    gaps, edge = np.diff(times).astype(int), max(len(times) // _BULK, 1)
    breaks = np.flatnonzero(gaps > max(_NEARLY_A_YEAR, _BULK * gaps[edge:-edge].max(initial=1)))
    if len(times) < _FEWEST_EVENTS or not len(breaks):
        return
    first = times[breaks[breaks < edge].max(initial=-1) + 1]
    last = times[breaks[breaks >= edge].min(initial=len(times) - 1)]
    strays = events[~events["start"].between(first, last)]
    places = (f"{x.origin}, line {x.line} ({x.start:%Y-%m-%d})" for x in strays.itertuples())
    raise InputError(
        f"{listing(places, 3)} lies far from the other cases, which run from {first} to {last}. "
        f"Correct the date or, if it is right, give {option('absent', 'zero')}."
    )
