"""`posterior`: check the request, sample, and say what is in doubt."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from ..._data.readers.populations import Population
from ..._errors import InputError, listing, unknown_name, warn
from ..._estimates import FitStatus
from ..._model.model import Model, Preset, declared, equations_of, inputs_of
from ..._model.quantities import NON_NEGATIVE, UNIT_INTERVAL
from ..._problem.settings import whole_number
from ..._status import EXPLANATIONS
from ..._sweep.result import check_fits_in_memory
from ..filtering.job import filter_options
from ..filtering.mcmc import FilterDensity
from ..fitting.observing import FitRequest, check_assumptions, fixed_and_free, observations_of
from ..fitting.reports import REPORTING, Reporting, targets_of
from ..fitting.result import check_names_are_free
from ..fitting.unknowns import checked_name, period_of, unknown_share
from ..likelihoods import FAMILIES, Given
from ..storing import storable_study
from .priors import Distribution, prior_of
from .result import names_in_result, to_dataset
from .running import Plan, Sample, samples
from .target import Density

# The first is far beyond what proposals with no gradient can mix in.
_MOST_UNKNOWNS = {"smc": 50, "nuts": 4000}


def target_of(
    model: Model,
    cases: object,
    priors: object,
    likelihood: object,
    params: Any,
    reporting: object,
    options: Mapping[str, Any],
    method: str = "smc",
    **shared: Any,
) -> Density:
    known, columns = (
        inputs_of(model),
        list(targets_of(equations_of(model), shared["observed"], cases)),
    )
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(
            "priors must give a distribution for each value to estimate, as in "
            f"priors={{'beta': scipy.stats.uniform(0.1, 0.8)}}, but is {priors!r:.60}."
        )
    if likelihood is None:
        raise unknown_name("likelihood", likelihood, FAMILIES)
    if options.get("by") == "region":
        options = {name: x for name, x in options.items() if name != "by"}
    for keyword in options.keys() & {"by", "season_start", "free", "starts"}:
        raise InputError(
            f"{keyword}= is for dj.fit. A posterior estimates what priors names, by one run "
            "through all of a region's rows. To take seasons apart, name each as a region."
        )
    for keyword in options.keys() & {"shared", "smoothness", "intervals"}:
        raise InputError(
            f"{keyword}= is for dj.fit. Each region has a posterior of its own, under independent "
            "priors. To sample places together, give the model a dim for them."
        )
    priors = dict(priors)
    if isinstance(params, Preset):  # which gives way, as it does to a swept axis
        params = {name: x for name, x in params.items() if name not in priors}
    request = FitRequest.of(model, cases, params, options, likelihood, **shared)
    noises = request.free_noise
    if REPORTING in priors and REPORTING not in known:
        if not isinstance(reporting, int | float) or reporting != 1:
            raise InputError("reporting is given twice. Leave it out of priors.")
        reporting = priors.pop(REPORTING)
    reported = Reporting.of(reporting, columns)

    checked = {}
    for name, given in priors.items():
        if name in request.fixed_noise:
            raise fixed_and_free(name)
        if name not in noises:
            if name not in known and name not in model.compartments:
                raise unknown_name("parameter", name, [*known, *noises, REPORTING])
            name = checked_name(model, name, request.params)
            checked[name] = prior_of(name, given, known[name].bounds, period_of(model, name))
    inputs = tuple(checked)
    for name, given in reported.unknown.items():
        if name in checked:
            raise InputError(
                f"{name} is both a parameter and the reported share. Rename the first."
            )
        if not hasattr(given, "logpdf"):
            share = unknown_share(name, given)
            given = stats.loguniform(share.low, share.high)
        checked[name] = prior_of(name, given, UNIT_INTERVAL)
    for name, column in noises.items():
        if family := request.likelihoods[column].family:
            checked[name] = prior_of(name, priors.get(name, family.prior), NON_NEGATIVE)
        elif name in priors:
            checked[name] = prior_of(name, priors[name], (-np.inf, np.inf))
        else:
            raise InputError(
                f"The likelihood reads p.{name}, which is no parameter of {model.name} and no "
                "column of the table. Give it a prior, or a value in params=."
            )
    shapes = {name: declared(model).shape(known[name].dims) for name in inputs}
    if (count := sum(math.prod(shapes.get(x, ())) for x in checked)) > _MOST_UNKNOWNS[method]:
        raise InputError(
            f"There are {count:,} values to estimate ({listing(checked, 3)}); the most is "
            f"{_MOST_UNKNOWNS[method]:,}. Hold some fixed"
            + ", or use method='nuts'" * (method == "smc")
            + "."
        )

    data = observations_of(
        request,
        inputs,
        lambda *_: {name: checked[name].extremes(x) for name, x in shapes.items()},
        typical={name: float(checked[name].quantile(np.array(0.5))) for name in inputs},
    )
    data.check_possible(whole=True)
    families = {name: request.likelihoods[column].family for name, column in noises.items()}
    units = {
        name: data.spread(noises[name])
        for name, family in families.items()
        if family and family.in_data_units and name not in priors
    }
    target = Density(data, checked, inputs, reported, units)
    check_names_are_free(data, names_in_result(target))
    return target


DRAWS, CHAINS = 1000, 4
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_CHAINS = 10, 100_000, 64
# Failed solves count as impossible. About the posterior, this share of them may move a 95%
# interval; and a hole this large in the prior may hide a mode.
_FAILED_AT_END, _FAILED_IN_PRIOR = 1e-3, 1e-2

Share = float | tuple[float, float] | Distribution


@storable_study
def posterior(
    model: Model,
    cases: pd.DataFrame,
    priors: Mapping[str, Distribution],
    *,
    likelihood: Given = "negative_binomial",
    observed: Mapping[str, str] | None = None,
    params: Mapping[str, float] | None = None,
    population: Population | None = None,
    reporting: Share | Mapping[str, Share] = 1.0,
    hold_out: ArrayLike | None = None,
    method: str = "smc",
    particles: int | None = None,
    draws: int = DRAWS,
    chains: int = CHAINS,
    seed: int | None = 0,
    **options: Any,
) -> xr.Dataset:
    """Draw from the posterior of a model's parameters, for each region, given its reports.

    One run goes through all of a region's data, from its first reported period, and forcing keeps
    to the calendar. It warns if the chains disagree, or if failed solves may have shaped the draws.

    Parameters
    ----------
    model, cases, observed, params, population, hold_out
        As in `fit`.
    priors : dict
        A continuous distribution of ``scipy.stats`` for each parameter or ``initial_<compartment>``
        to estimate. It is cut off at the parameter's bounds. That of an array, such as the values
        of a `spline`, holds for each entry.
    likelihood : str or callable, or a dict of them by column
        ``"negative_binomial"``, ``"poisson"``, ``"binomial"`` (with a column `trials`),
        ``"normal"`` or ``"lognormal"``; or a JAX function ``(reported, expected, p)`` that gives
        the log density of one report. The first has the parameter ``cases_size``, and the last two
        names ``cases_sd``. These have a wide prior, unless `priors` or `params` names them.
    reporting : float, (float, float) or distribution, or a dict of them by column
        The share that is reported, or its prior. A range stands for a log-uniform prior.
    method : {"smc", "nuts"}
        Tempered sequential Monte Carlo finds several modes and gives the evidence, for up to a
        dozen or so values. NumPyro's NUTS follows gradients, and suits more.
    particles : int, optional
        Sample the stochastic model's posterior by particle MCMC, with so many particles in each
        filter. `solver` and `dt` are then as in `particle_filter`. See docs/particle-filter.md.
    draws, chains : int
        The draws in each chain, and the chains.
    seed : int or None
        A region's draws depend on this and on its own name and data. None picks a new seed.
    **options
        `burn_in`, as in `fit`; and `solver`, `rtol`, `atol`, `max_step`, `max_steps`, `dt`,
        `backend`, `devices` and `client`, as in `sweep`.
    store, overwrite
        Also save the result, as `save` does.

    Returns
    -------
    xarray.Dataset
        By `chain` and `draw`, and by `region` if there are several: each parameter, and
        `log_likelihood`; also by `period`, `fitted_cases` and the noisy `predicted_cases`. Its
        coordinates hold the data, `status` (0 is fine), `log_evidence`, `divergences`, and by
        `parameter` `r_hat` and `ess`. ArviZ reads it, and `points` makes it the points of a sweep.

    Examples
    --------
    >>> import pandas as pd
    >>> from scipy import stats
    >>> arrivals = lambda t, y, p: [dj.birth("X", p.rate, name="cases")]
    >>> model = dj.Model("imports", arrivals, compartments={"X": 2}, params={"rate": 1})
    >>> cases = pd.DataFrame({"time": [1, 2, 3], "cases": [90, 110, 99]})
    >>> draws = dj.posterior(model, cases, {"rate": stats.uniform(0, 500)}, likelihood="poisson")
    >>> round(draws["rate"].mean().item())
    100
    """
    if not isinstance(method, str) or method not in _MOST_UNKNOWNS:
        raise unknown_name("method", method, _MOST_UNKNOWNS)
    plan = Plan(
        whole_number("chains", chains, 2, _MOST_CHAINS),
        whole_number("draws", draws, _FEWEST_DRAWS, _MOST_DRAWS),
        _checked_seed(seed),
        method,
    )
    if particles is not None:
        if method != "smc":
            raise InputError(
                "A particle filter has no gradient. With particles=, leave out method=."
            )
        of_filters = filter_options(options) | {"seed": plan.seed % 2**64}
    shared = {"observed": observed, "population": population, "hold_out": hold_out}
    target = target_of(
        model, cases, priors, likelihood, params, reporting, options, method, **shared
    )
    about: dict[str, object] = {}
    if particles is not None:
        target = FilterDensity.of(model, target, particles, of_filters)
        about = target.job.attrs | {"method": "pmmh", "seed": str(plan.seed)}
    seasons = target.data.seasons
    each = len(seasons.regions) * (2 * seasons.observed.shape[1] + 2 * len(target.wraps))
    check_fits_in_memory(
        8 * plan.chains * plan.draws * (each + 6 * seasons.observed.shape[1]),
        "Take fewer draws, or fewer regions at a time.",
    )
    check_assumptions(model, target.data)
    reasons = {
        FitStatus.NO_DATA: ~seasons.used.any(1),
        FitStatus.NO_POPULATION: target.data.lacks_people,
    }
    status = np.select(list(reasons.values()), list(reasons), FitStatus.OK).astype(np.int8)
    if (status == FitStatus.NO_DATA).all():
        raise InputError("Every report is missing or held out, so there is nothing to fit.")
    sampler = samples
    if method == "nuts":
        from .nuts import samples as sampler  # NumPyro takes long to import
    found = sampler(target, np.flatnonzero(status == FitStatus.OK), plan)
    for i, sample in found.items():
        if not sample.values or sample.failed_at_end > _FAILED_AT_END:
            status[i] = FitStatus.SOLVER_FAILED
        elif sample.doubts():
            status[i] = FitStatus.NOT_CONVERGED
    _warn_of_doubts(target, found)
    return to_dataset(target, plan, found, status).assign_attrs(about)


def _checked_seed(seed: object) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    return int(seed) if isinstance(seed, int) and seed >= 0 else whole_number("seed", seed, 0)


def _warn_of_doubts(target: Density, found: Mapping[int, Sample]) -> None:
    named, why = target.data.seasons.named, ""
    if target.failures:
        what, advice = EXPLANATIONS[target.failures.most_common(1)[0][0]]
        why = f" Most of the failed solves {what}. {advice}"
    drawn = {i: x for i, x in found.items() if x.values}
    if empty := [i for i in found if i not in drawn]:
        warn(
            f"Next to no draw of the priors can give the reports, so there is no posterior for "
            f"{named(np.array(empty))}. The model could not be solved, or it expects nothing where "
            f"something is reported. Check it with dj.simulate.{why}"
        )
    if holed := [
        i
        for i, x in drawn.items()
        if x.failed_at_end > _FAILED_AT_END or x.failed_in_prior > _FAILED_IN_PRIOR
    ]:
        worst = max((drawn[i] for i in holed), key=lambda x: (x.failed_at_end, x.failed_in_prior))
        warn(
            f"The model could not be solved at {worst.failed_in_prior:.1%} of the prior and "
            f"{worst.failed_at_end:.1%} of the proposals about the posterior, at worst, for "
            f"{named(np.array(holed))}. Such values count as impossible, which may distort the "
            f"draws and the evidence. Narrow the priors, or mend the cause.{why}"
        )
    more = "particles or draws" if isinstance(target, FilterDensity) else "draws"
    if doubtful := [i for i, x in drawn.items() if x.doubts()]:
        warn(
            f"The draws cannot be trusted for {named(np.array(doubtful))}. In the first, "
            f"{'; '.join(drawn[doubtful[0]].doubts())}. Raise {more}, narrow the priors or "
            "estimate fewer values."
        )
