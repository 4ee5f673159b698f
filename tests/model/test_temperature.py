import numpy as np
import pytest
from problems import shared_file

import dengue_jax as dj

MODEL = dj.models.sei_asei_temperature


def briere(T, c, low, high):
    return c * T * (T - low) * np.sqrt(high - T)


def test_r0_is_the_closed_form_of_the_traits_and_peaks_where_the_manual_says():
    T = np.arange(20, 33, 0.01)
    bites, eggs = briere(T, 2.02e-4, 13.35, 40.08), briere(T, 8.56e-3, 14.58, 34.61)
    growth, incubation = briere(T, 7.86e-5, 11.36, 39.17), briere(T, 6.65e-5, 10.68, 45.90)
    competence = briere(T, 8.49e-4, 17.05, 35.83) * briere(T, 4.91e-4, 12.22, 37.46)
    survival, death = 5.99e-3 * (T - 13.56) * (38.29 - T), 1 / (0.148 * (T - 9.16) * (37.73 - T))
    per_human = 0.5 * (1 - death / (0.5 * eggs * survival)) * growth / death
    human = 0.125 / (0.125 + 0.0143 / 365) ** 2
    square = bites**2 * competence * per_human * human * incubation / ((incubation + death) * death)
    r0 = dj.sweep(MODEL, {"temperature": T}, outputs="r0").r0
    np.testing.assert_allclose(r0, np.sqrt(square), rtol=1e-10)
    assert r0.idxmax() == pytest.approx(30.0, abs=0.05)


def test_values_and_derivatives_are_finite_at_and_beyond_the_thermal_limits():
    limits = [-20, 0, 9.16, 10.68, 11.36, 13.35, 14.58, 17.05, 34.61, 35.83, 37.73, 39.17, 45.9, 55]
    outputs = ["r0", "r0_gradient_warming", "total_cases", "total_cases_gradient_warming"]
    ds = dj.sweep(MODEL, {"temperature": limits}, outputs=outputs, initial={"S_m": 1e6, "A_m": 1e5})
    assert np.isfinite(ds[outputs].to_dataarray()).all()
    assert (ds.r0 == 0).all()


def test_seasons_that_cross_the_thermal_limits():
    grid = {"temperature": np.linspace(10, 40, 16), "temperature_amplitude": [0, 0.2, 0.5]}
    ds = dj.sweep(MODEL.force(temperature=dj.seasonal(0)), grid, outputs=["r0", "r0_periodic"])
    np.testing.assert_allclose(ds.r0_periodic[:, 0], ds.r0[:, 0], rtol=1e-5)
    assert (ds.r0_periodic[:, 1:].max("temperature") < ds.r0[:, 0].max()).all()


def test_warming_adds_to_the_san_juan_record():
    path = shared_file("san-juan/SanJuanRQW00011641.csv")
    record = dj.series(
        path, value=["TMAX", "TMIN"], start="2005-01-01", end="2005-12-31", max_gap=5
    )
    grid = {"warming": [0, 1], "temperature_offset": [0, 1]}
    cases = dj.sweep(
        MODEL.force(temperature=record), grid, days=60, outputs="total_cases"
    ).total_cases
    assert cases[1, 0] > 1.2 * cases[0, 0]
    assert cases[1, 0] == pytest.approx(float(cases[0, 1]), rel=0.2)  # the starts differ
