"""Pongsumpun and Pongsumpun, on men and women: the `sex_structured` model."""

from typing import Any

import numpy as np

import dengue_jax as dj

from . import figures
from .paper import Check, Paper, Section, defaults, exact, number, statement

MODEL = dj.models.sex_structured
_STATE = list(MODEL.compartments)
_RAISE_R0 = ("a", "A", "b_men", "B_men", "b_women", "B_women")

# The paper prints six significant digits, and pads larger numbers with zeros.
_EQUILIBRIA = {
    "disease_free": "2372500 0 0 237250 0 0 150 0".split(),
    "endemic": "2.02819e7 465022 2.97813e6 2.05530e6 42839.9 274359 20.5845 2979.42".split(),
}


def equation_14(params: dict[str, Any], sign: int = 1) -> Any:
    """The paper's R0. With `sign` -1 before mu_v in the numerator it is a true threshold."""
    p = defaults(MODEL, **params)
    infection = 4 * p.a * p.A * (p.b_men * p.B_men + p.b_women * p.B_women) / (p.mu_h * p.mu_v)
    return (infection + (p.mu_h + sign * p.mu_v + p.r) ** 2) / (p.mu_h + p.mu_v + p.r) ** 2


def _equilibrium(kind: str, title: str, printed_r0: str, figure: int, days: int) -> Section:
    params, p = MODEL.presets[kind], defaults(MODEL)
    states = dj.equilibria(MODEL, params=params)
    roots = states[f"{kind}_eigenvalues"].values
    expected = {"-mu_h": (p.mu_h, 2), "-mu_v": (p.mu_v, 2 if kind == "endemic" else 1)}
    if kind == "disease_free":
        expected |= {"-mu_h - rho": (p.mu_h + p.rho, 2), "-mu_h - r": (p.mu_h + p.r, 1)}
    judge = number if kind == "endemic" else exact
    checks = [
        number(
            f"Table 2, {title}: R0",
            printed_r0,
            dj.r0(MODEL, params=params) ** 2,
            "Eq. 14 is a different quantity from the next-generation R0 and its square.",
            f"Eq. 14 gives {equation_14(params):.5g} as printed, and "
            f"{equation_14(params, -1):.5g} with the sign that makes it a threshold.",
        ),
        *(
            judge(f"Fig. {figure}: {title} {name}", printed, states[f"{kind}_{name}"])
            for name, printed in zip(_STATE, _EQUILIBRIA[kind], strict=True)
        ),
        *(
            exact(
                f"Number of {title} eigenvalues equal to {name}",
                str(count),
                np.isclose(roots, -rate, rtol=1e-6, atol=0).sum(),
                "The mosquito total gives one such eigenvalue. The other five depend on the "
                "infection, so the remaining polynomial is a quintic, not a quartic.",
            )
            for name, (rate, count) in expected.items()
        ),
        statement(f"The {title} state is stable", states[f"{kind}_stable"] == 1),
    ]
    run = figures.course(MODEL, days, params)
    return Section(
        f"The {title} set of Table 2",
        "The computed R0 is the square of the next-generation R0. The paper gives no starting "
        "values, so the figure uses the model's own, which add a few infections to the "
        "disease-free state.",
        checks,
        [figures.series(run, _STATE, f"Figure {figure}. The {title} set.")],
    )


def _transmission() -> Section:
    p, factors = defaults(MODEL), np.array([0.5, 1, 2, 4])
    runs = dj.sweep(
        MODEL,
        dj.points({"b_men": p.b_men * factors, "b_women": p.b_women * factors}),
        days=300,
        outputs=[
            *_STATE,
            "peak_day_I_men",
            "peak_day_I_women",
            *(f"endemic_{name}" for name in _STATE),
        ],
        progress=False,
    )
    checks = [
        statement(
            f"Fig. 6: {group} people {'rise' if sign > 0 else 'fall'} with transmission",
            all(
                (sign * np.diff(runs[f"endemic_{group[0].upper()}_{sex}"]) > 0).all()
                for sex in ("men", "women")
            ),
        )
        for group, sign in [("susceptible", -1), ("infectious", 1), ("recovered", 1)]
    ]
    checks.append(
        statement(
            "Fig. 6: the outbreak shortens with transmission",
            (np.diff([runs.peak_day_I_men, runs.peak_day_I_women]) < 0).all(),
            note="Its length is taken as the time to the peak.",
        )
    )
    shown = runs.drop_vars(["b_men", "b_women"]).assign_coords(factor=("point", factors))
    return Section(
        "Different transmission rates",
        "The text does not say which rates Figure 6 varies, or by how much. Here b_men and b_women "
        "are multiplied by one factor, and groups are compared at the endemic state.",
        checks,
        [figures.series(shown, _STATE, "Figure 6. The endemic set, with both rates scaled.")],
    )


def _r0_curves() -> Section:
    checks: list[Check] = []
    axes = figures.panels(len(_RAISE_R0))
    # One table of points for all six curves, so that it compiles once.
    factors = np.linspace(1, 10, 19)
    table = {
        name: np.concatenate([factors if x == name else np.ones_like(factors) for x in _RAISE_R0])
        * getattr(defaults(MODEL), name)
        for name in _RAISE_R0
    }
    r0 = dj.sweep(MODEL, dj.points(table), outputs=["r0"], progress=False).r0.values
    for i, (ax, name) in enumerate(zip(axes, _RAISE_R0, strict=True)):
        x, squared, printed = (
            values.reshape(-1, factors.size)[i]
            for values in (table[name], r0**2, equation_14(table))
        )
        ax.plot(x, squared, label="next-generation $R_0^2$")
        ax.plot(x, printed, linestyle="--", label="eq. 14")
        ax.set(xlabel=name, ylabel="reproduction number")
        checks.append(statement(f"Fig. 7: R0 rises with {name}", (np.diff(squared) > 0).all()))
    axes[0].legend()
    return Section(
        "R0 against each parameter",
        "Each parameter runs from its value in the endemic set to ten times that.",
        checks,
        [figures.picture(axes, "Figure 7. Both forms of the reproduction number.")],
    )


PAPER = Paper(
    "pongsumpun-sex-structured",
    ("pongsumpun", "sex_structured"),
    "Pongsumpun and Pongsumpun: men and women",
    "Pongsumpun, Puntipa and Pongsumpun, Puntani. The Simulation Model of Dengue Transmission by "
    "Gender of Human in Thailand. doi:10.15379/ijmst.v10i4.2246.",
    (
        "Eq. 14 is 1 plus a positive term, so it cannot fall below 1. With (mu_h - mu_v + r)² in "
        "its numerator it crosses 1 exactly where the next-generation R0 does.",
        "Eqs. 11 and 12 have the births Bm and Bw where the infectious classes need the contact "
        "rates, and eq. 12 has the men's Bm and b_m in the expression for susceptible women.",
    ),
    lambda: [
        _equilibrium("disease_free", "disease-free", "0.9", 4, 1500),
        _equilibrium("endemic", "endemic", "148.80", 5, 600),
        _transmission(),
        _r0_curves(),
    ],
)
