"""Four serotypes by single years of age, with a vaccine whose efficacy depends on serostatus.

The course of infection is that of `four_serotypes`: a first infection, a time of cross-immunity, a
second by another serotype, and no third. The rates of disease, the test and the DALYs are those in
the code of Cracknell Daniels, Ferguson and Dorigatti (2024, medRxiv 2024.08.10.24311393;
github.com/bnc19/qdenga_impact), and the efficacies follow from the TIDES trial's counts there.

Everyone has a birthday, or dies, on the same day of the year, so a cohort keeps its exact age. The
few who are infected at any moment are counted by serotype alone, which keeps the model small.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError
from .._model.events import event
from .._model.flows import Flow, birth, death, infection, transfer, transition
from .._model.forcing import YEAR
from .._model.model import Model
from .._model.quantities import NON_NEGATIVE, Compartment, Observable, Parameter
from ._shorthand import amount, rate, season, share

_MOST_AGES = 120
_SEROTYPES = [f"DENV-{i}" for i in range(1, 5)]
_OTHERS = 1 - np.eye(4)
_STAGES = ("early", "late", "lapsed")
# By serostatus at the dose, and then by the stage of protection.
_GROUPS = ["unvaccinated", *(f"{x}_{stage}" for x in ("negative", "positive") for stage in _STAGES)]
_IN_STAGE = np.array([[x.endswith(stage) for stage in _STAGES] for x in _GROUPS], float)
_WAS_NEGATIVE = np.array([x.startswith("negative") for x in _GROUPS], float)
_UNVACCINATED, _NEW_NEGATIVE, _NEW_POSITIVE = np.eye(len(_GROUPS))[[0, 1, 4]]
_PEOPLE = ("S", "C", "S_second", "R")
_CONTROLS = ("S_control", "C_control", "S_second_control")
_OUTCOMES = ("cases", "admissions")
_GIVEN = ("courses", "tests")

# By stage, serostatus and serotype. `sweeps/vaccine.py` has the counts that they come from.
_EFFICACY = {
    "cases": [
        [[0.62, 0.91, -0.03, 0.35], [0.66, 0.88, 0.61, 0.67]],
        [[0.29, 0.71, 0.27, -0.45], [0.47, 0.63, 0.16, 0.59]],
    ],
    "admissions": [
        [[0.79, 0.98, 0.42, 0.87], [0.76, 0.96, 0.79, 0.94]],
        [[0.82, 0.83, 0.11, 0.66], [0.71, 0.91, 0.74, 0.85]],
    ],
}


def _by_group(efficacy: Array, serostatus: int) -> Array:
    """The serostatus is that at the time of the infection, and not that at the dose."""
    return _IN_STAGE @ efficacy[:, serostatus]


def _open_to(never: Array, once: Array) -> tuple[Array, Array]:
    """How many could have a first infection, and a second, by each serotype."""
    return never[..., None], once @ _OTHERS


def _burden(force: Array, exposed: tuple[Array, Array], efficacy: Array, p: Any) -> Array:
    """Cases a day in each group."""
    first = p.symptomatic_first * exposed[0] * (1 - _by_group(efficacy, 0))
    second = p.symptomatic_second * exposed[1] * (1 - _by_group(efficacy, 1))
    return (first + second) @ force


def _disease(force: Array, exposed: tuple[Array, Array], y: Any, p: Any) -> list[Flow]:
    """Disease does not change the course of infection, so it is only tallied."""
    cases = _burden(force, exposed, p.efficacy, p)
    admissions = p.admitted * _burden(force, exposed, p.efficacy_admission, p)
    with_years = _open_to((y.S * p.years_lost).sum(-1), (y.S_second * p.years_lost).sum(-1))
    lost = p.fatality * p.admitted * _burden(force, with_years, p.efficacy_admission, p)
    never, once = _open_to(y.S_control.sum(-1), y.S_second_control.sum(-1))
    controls = (p.symptomatic_first * never + p.symptomatic_second * once) @ force
    tallies = {
        "cases": cases.sum(),
        "admissions": admissions.sum(),
        "dalys": (p.daly_case * cases + p.daly_admission * admissions + lost).sum(),
        "seronegative_cases": cases @ _WAS_NEGATIVE,
        "seronegative_admissions": admissions @ _WAS_NEGATIVE,
        "control_cases": controls,
        "control_admissions": p.admitted * controls,
    }
    return [birth(f"{name}_so_far", x, name=name) for name, x in tallies.items()]


def flows(t: Array, y: Any, p: Any) -> list[Flow]:
    force = p.beta * season(p.epsilon, t) * y.I + p.imported
    exposed = _open_to(y.S.sum(-1), y.S_second.sum(-1))
    first, second = (
        force * (1 - p.blocking * jnp.maximum(_by_group(p.efficacy, x), 0)) for x in (0, 1)
    )
    leaving = p.waning * _IN_STAGE[:, 0] + p.lapsing * _IN_STAGE[:, 1]
    waning = leaving[:, None] * np.eye(len(_GROUPS), k=1)
    return [
        transition("S", "C", first[:, :, None], name="first_infections"),
        transition("C", "S_second", p.alpha),
        transition("S_second", "R", (second @ _OTHERS)[:, :, None], name="second_infections"),
        infection(None, "E", (first * exposed[0] + p.phi * second * exposed[1]).sum(0)),
        transition("E", "I", p.sigma),
        death("I", p.gamma),
        *(transfer(name, "group", waning) for name in _PEOPLE),
        transition("S_control", "C_control", force[:, None]),
        transition("C_control", "S_second_control", p.alpha),
        death("S_second_control", (force @ _OTHERS)[:, None]),
        *_disease(force, exposed, y, p),
    ]


def _population(p: Any) -> Array:
    return p.survivors / p.survivors.sum()


def _birthday(t: Array, y: Any, p: Any) -> dict[str, Array]:
    people = _population(p)
    survival = people[1:] / people[:-1]
    older = {
        name: jnp.concatenate([0 * y[name][..., :1], y[name][..., :-1] * survival], -1)
        for name in (*_PEOPLE, *_CONTROLS)
    }
    newborn = people[0] * np.outer(_UNVACCINATED, np.arange(len(people)) == 0)
    return older | {"S": older["S"] + newborn}


def _vaccinate(t: Array, y: Any, p: Any) -> dict[str, Array]:
    years_over = np.arange(len(p.survivors)) - jnp.floor(p.routine_age)
    is_due = (years_over >= 0) & (years_over <= jnp.where(y.rounds == 0, p.catch_up, 0))
    offered = jnp.where(is_due, p.coverage, 0)
    taken = dict.fromkeys(_PEOPLE, offered * (1 - p.screening * (1 - p.sensitivity)))
    taken["S"] = offered * (1 - p.screening * p.specificity)
    moved = {name: taken[name] * y[name][0] for name in _PEOPLE}
    new = {}
    for name in _PEOPLE:
        change = (_NEW_NEGATIVE if name == "S" else _NEW_POSITIVE) - _UNVACCINATED
        new[name] = y[name] + change.reshape(-1, *[1] * moved[name].ndim) * moved[name]
    came = sum((offered * y[name][0]).sum() for name in _PEOPLE)
    new["courses_so_far"] = y.courses_so_far + sum(x.sum() for x in moved.values())
    new["tests_so_far"] = y.tests_so_far + p.screening * came
    has_begun = (y.rounds > 0) | (p.coverage > 0)
    return new | {"S_control": y.S_control + moved["S"], "rounds": y.rounds + has_begun}


def _convolved(a: Array, b: Array, time: np.ndarray) -> Array:
    """(exp(-a time) - exp(-b time)) / (b - a), which stays finite where the rates meet."""
    gap = jnp.maximum(jnp.abs(a - b), 1e-12)
    return jnp.exp(-jnp.minimum(a, b) * time) * -jnp.expm1(-gap * time) / gap


def _under_constant_force(p: Any, years_past: float) -> dict[str, Array]:
    """The population by age and history, that long after the birthday."""
    age = YEAR * (np.arange(len(p.survivors)) + years_past)
    never = jnp.exp(-p.force * age)
    immune = p.force * _convolved(p.force, p.alpha, age)
    once = 4 * p.alpha * (_convolved(0.75 * p.force, p.alpha, age) - immune / p.force)
    shares = never, immune, once, jnp.maximum(1 - never - immune - once, 0)
    return {name: x * _population(p) for name, x in zip(_PEOPLE, shares, strict=True)}


def _steady_susceptible(p: Any) -> Array:
    """To any one serotype, weighted by how infectious they would be."""
    steady = _under_constant_force(p, 0.5)
    return (steady["S"] + 0.75 * p.phi * steady["S_second"]).sum()


def _beta(p: Any) -> Array:
    return p.gamma / _steady_susceptible(p)


def _years_lost(p: Any) -> Array:
    """Discounted life expectancy in the middle of each year of age."""
    ahead = np.arange(len(p.survivors)) - np.arange(len(p.survivors))[:, None]
    worth = jnp.exp(-jnp.log1p(p.discount_rate) * np.maximum(ahead, 0))
    return (np.heaviside(ahead, 0.5) * worth) @ p.survivors / p.survivors


def _start(name: str) -> Any:
    def initial(p: Any) -> Array:
        if name in ("E", "I"):
            infections = p.force * _steady_susceptible(p) * p.start_share / p.start_share.sum()
            return infections / (p.sigma if name == "E" else p.gamma)
        by_age = _UNVACCINATED[:, None] * _under_constant_force(p, 0)[name]
        return by_age if name in ("S", "R") else by_age[:, None, :] * np.full((4, 1), 0.25)

    return initial


def _seroprevalence(t: Array, y: Any, p: Any) -> Array:
    return 1 - y.S.sum(0) / _population(p)


def _compartments() -> dict[str, Compartment]:
    never, once = ("age",), ("serotype", "age")
    started = {
        "S": ("never infected", ("group", *never)),
        "C": ("cross-immune after a first infection", ("group", *once)),
        "S_second": ("susceptible to the other serotypes", ("group", *once)),
        "R": ("immune to all", ("group", *never)),
        "E": ("infections that have not yet reached mosquitoes", ("serotype",)),
        "I": ("infections that mosquitoes are passing on", ("serotype",)),
    }
    tallied = [f"{who}{x}" for who in ("", "seronegative_", "control_") for x in _OUTCOMES]
    tallied += ["dalys", *_GIVEN]
    empty = {
        "S_control": ("controls never infected", never),
        "C_control": ("cross-immune controls", once),
        "S_second_control": ("controls susceptible to the other serotypes", once),
        **{f"{x}_so_far": (f"{x.replace('_', ' ')} so far", ()) for x in tallied},
    }
    return {
        **{name: Compartment(_start(name), "fraction", *x) for name, x in started.items()},
        **{name: Compartment(0, "fraction", *x) for name, x in empty.items()},
        "rounds": Compartment(0, "1", "yearly rounds since vaccination began"),
    }


def _parameters(ages: int) -> dict[str, Parameter]:
    def efficacy(outcome: str) -> Parameter:
        values = np.array([*_EFFICACY[outcome], np.zeros((2, 4))])
        dims = "stage", "serostatus", "serotype"
        return Parameter(values, "1", f"efficacy against {outcome}", (-np.inf, 1), dims)

    alive = np.exp(-((np.arange(ages) / 80) ** 5))
    return {
        "force": Parameter(
            0.12 / YEAR, "1/day", "mean force of infection, of all serotypes", (1e-7, 0.01)
        ),
        "beta": amount(_beta, "1/day", "transmission rate"),
        "epsilon": share(0.15, "amplitude of the season"),
        "imported": rate(1e-8, "force of infection from outside, of each serotype"),
        "phi": amount(1, "1", "infectiousness of a second infection, relative to a first"),
        "sigma": rate(1 / 9, "rate at which an infection reaches mosquitoes"),
        "gamma": rate(1 / 14, "rate at which mosquitoes stop passing it on"),
        "alpha": rate(1 / YEAR, "rate of losing cross-immunity"),
        "start_share": Parameter(
            [0.4, 0.3, 0.2, 0.1], "1", "share of the first infections", NON_NEGATIVE, ("serotype",)
        ),
        "survivors": Parameter(alive, "1", "life table: those alive", (1e-12, np.inf), ("age",)),
        "symptomatic_first": share(0.18, "share of first infections that are cases"),
        "symptomatic_second": share(0.45, "share of second infections that are cases"),
        "admitted": share(0.089, "share of cases admitted to hospital"),
        "fatality": share(0.005, "share of admissions that end in death"),
        "daly_case": amount(0.006, "1", "DALYs of a case"),
        "daly_admission": amount(0.014, "1", "further DALYs of an admission"),
        "discount_rate": amount(0.03, "1/year", "yearly discount rate"),
        "years_lost": Parameter(
            _years_lost, "1", "discounted years of life lost by a death", NON_NEGATIVE, ("age",)
        ),
        "efficacy": efficacy("cases"),
        "efficacy_admission": efficacy("admissions"),
        "blocking": share(0, "share of the efficacy that prevents infection too"),
        "waning": rate(1 / (2 * YEAR), "rate of passing from early to late protection"),
        "lapsing": rate(1 / (10 * YEAR), "rate of losing late protection"),
        "coverage": share(0, "share of those due who come for vaccination"),
        "routine_age": Parameter(min(9, ages - 1), "1", "age at vaccination", (0, ages - 1)),
        "catch_up": amount(0, "1", "older cohorts that are vaccinated in the first round"),
        "screening": share(0, "share who are tested first, and vaccinated only if positive"),
        "sensitivity": share(0.896, "share of seropositives who test positive"),
        "specificity": share(0.947, "share of seronegatives who test negative"),
    }


def vaccine_model(ages: int = 80) -> Model:
    """Four serotypes by single years of age, with disease, a waning vaccine and screening.

    Use it to compare programmes of vaccination. `serotype_model` is smaller, but has no efficacy
    and no disease. Set `force` for the setting, settle the model in a burn-in of whole years, and
    go on from there with a `coverage` above zero. Amounts are shares of the population.

    The flows `cases`, `admissions` and `dalys` count everyone. `seronegative_cases` and
    `seronegative_admissions` count those who were vaccinated before any infection, and
    `control_cases` and `control_admissions` are what they would have had without their own dose.
    `courses` and `tests` count the courses of vaccine and the screening tests that are given.

    Parameters
    ----------
    ages
        The years that a life lasts at most. The time of a run is proportional to it.

    Examples
    --------
    >>> model = dj.vaccine_model()
    >>> model.params["efficacy"].dims
    ('stage', 'serostatus', 'serotype')
    """
    if ages not in range(2, _MOST_AGES + 1):
        raise InputError(
            f"ages must be a whole number of years from 2 to {_MOST_AGES}, not {ages!r:.60}."
        )
    model = Model(
        "vaccine",
        flows,
        dims={
            "group": _GROUPS,
            "stage": _STAGES,
            "serostatus": ["negative", "positive"],
            "serotype": _SEROTYPES,
            "age": int(ages),
        },
        compartments=_compartments(),
        params=_parameters(int(ages)),
        infected=("E", "I"),
        observables={
            "seroprevalence": Observable(_seroprevalence, "1", "share ever infected", ("age",))
        },
        description="four serotypes by years of age, with disease, a waning vaccine and screening",
    )
    # A round is the day after the birthday, so that a run of whole years has one in each.
    return model.with_events(
        birthday=event(_birthday, start=YEAR, every=YEAR),
        vaccination=event(_vaccinate, start=1, every=YEAR, into={x: f"{x}_so_far" for x in _GIVEN}),
    )
