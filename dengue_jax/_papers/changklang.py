"""Changklang, Naowarat and Thongjaem (2016): the `saturated` model."""

import numpy as np

import dengue_jax as dj

from . import figures
from .paper import Paper, Section, characteristic, defaults, exact, number, statement, without_root

MODEL = dj.models.saturated
_STATE = list(MODEL.compartments)
_OTHER_VALUES = "The printed results appear to come from other values than those of Table 1."


def _disease_free() -> Section:
    params = MODEL.presets["disease_free"]
    states, r0 = dj.equilibria(MODEL, params=params), dj.r0(MODEL, params=params)
    roots = np.sort(states.disease_free_eigenvalues.values.real)
    b, c = characteristic(without_root(roots, -defaults(MODEL).mu_h))
    trace = (
        f"The paper's own characteristic equation makes lambda_2 + lambda_3 = -B = {-b:.6g} for "
        f"any betas, but the printed pair sums to about -0.0274. {_OTHER_VALUES}"
    )
    return Section(
        "Both betas 0.05",
        "The paper's R0 (eq. 7) is the square of the next-generation R0. It gives no starting "
        "values, so the figures use the model's own.",
        [
            number(
                "Betas 0.05: R0 (eq. 7)",
                "0.965215",
                r0**2,
                f"Eq. 7 with Table 1 gives the computed value. {_OTHER_VALUES}",
            ),
            statement("Betas 0.05: R0 is below 1", r0 < 1),
            number("Betas 0.05: eigenvalue lambda_1", "-0.000046", roots[2]),
            number("Betas 0.05: eigenvalue lambda_2", "-0.027011", roots[0], trace),
            number("Betas 0.05: eigenvalue lambda_3", "-0.000350228", roots[1], "As for lambda_2."),
            *(
                exact(f"Betas 0.05: disease-free {name}", printed, states[f"disease_free_{name}"])
                for name, printed in zip(_STATE, ("1", "0", "0"), strict=True)
            ),
            statement(
                "Betas 0.05: Routh-Hurwitz, B > 0 and C > 0",
                b > 0 and c > 0,
                note=f"B = {b:.6g}, C = {c:.6g}.",
            ),
        ],
        [figures.dying_out(MODEL, 300, "Fig. 2. The infection dies out.")],
    )


def _endemic() -> Section:
    params = MODEL.presets["endemic"]
    states, r0 = dj.equilibria(MODEL, params=params), dj.r0(MODEL, params=params)
    roots = states.endemic_eigenvalues.values
    real, spiral = roots[np.abs(roots.imag).argmin()], roots[roots.imag.argmax()]
    p, q, r = characteristic(roots)
    elsewhere = (
        "The printed point is not an equilibrium of eqs. 1 to 5 with these values: at rest, eq. 7 "
        "times S_h must be close to 1."
    )
    run = dj.simulate(MODEL, days=20 * 365, save_every=5, burn_in=365, params=params)
    outbreak = figures.course(MODEL, 120, params)
    return Section(
        "Both betas 0.9",
        "The paper's conclusions hold: the infection dies out with the low rates and persists with "
        "the high ones. The numbers printed beside them do not follow from Table 1.",
        [
            number(
                "Betas 0.9: R0 (eq. 7)",
                "1.47083",
                r0**2,
                "Raising both betas 18-fold multiplies eq. 7 by 324, but the two printed values "
                "are in a ratio of 1.52.",
            ),
            statement("Betas 0.9: R0 is above 1", r0 > 1),
            number("Betas 0.9: endemic S_h", "0.863379", states.endemic_S_h, elsewhere),
            number("Betas 0.9: endemic I_h", "0.00600819", states.endemic_I_h, "As for S_h."),
            number("Betas 0.9: endemic I_v", "0.0808781", states.endemic_I_v, "As for S_h."),
            number("Betas 0.9: eigenvalue lambda_1", "-0.0270463", real.real, _OTHER_VALUES),
            number(
                "Betas 0.9: lambda_2 and lambda_3, real part",
                "-0.0000265039",
                spiral.real,
                "As for lambda_1.",
            ),
            number(
                "Betas 0.9: lambda_3, imaginary part",
                "0.0000813441",
                spiral.imag,
                "As for lambda_1.",
            ),
            statement(
                "Betas 0.9: Routh-Hurwitz, PQ > R",
                min(p, r, p * q - r) > 0,
                note=f"P = {p:.6g}, Q = {q:.6g}, R = {r:.6g}.",
            ),
        ],
        [
            figures.series(outbreak, _STATE, "Fig. 3, the first outbreak."),
            figures.series(
                figures.in_years(run),
                _STATE,
                "Fig. 3, from the second year on: damped outbreaks approach the endemic state.",
            ),
        ],
    )


PAPER = Paper(
    "changklang-saturated",
    ("changklang", "saturated"),
    "Changklang, Naowarat and Thongjaem (2016): saturating incidence",
    "Changklang, K., Naowarat, S. and Thongjaem, P. (2016). Mathematical Model on the Transmission "
    "of Dengue Fever. Australian Journal of Basic and Applied Sciences 10(11), 104-111.",
    (
        "The middle entry of J0 reads as a product of mu_h and gamma_h; the characteristic "
        "equation below it has the intended -mu_h - gamma_h.",
        "The first entry of J1 lacks a minus sign, which the definition of u restores.",
        "Table 1 lists N_h and N_v, which the equations do not use: their states are fractions.",
    ),
    lambda: [_disease_free(), _endemic()],
)
