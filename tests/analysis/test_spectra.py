from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import dengue_jax as dj
from dengue_jax._analysis.spectra import block_eigenvalues


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(2, 30), st.floats(-6, -1), st.floats(0, 6))
def test_a_repeated_eigenvalue_is_joined_and_a_slow_spiral_is_kept(seed, stages, slow, decades):
    rng, speed = np.random.default_rng(seed), 10**slow
    spiral = speed * np.array([[-0.1, 1], [-1, -0.1]])
    matrix = block_diag(np.eye(stages, k=-1) - np.eye(stages), spiral, [[-3]])
    basis = np.linalg.qr(rng.normal(size=matrix.shape))[0]
    units = 10 ** rng.uniform(-decades, decades, len(matrix))
    mixed = basis @ matrix @ basis.T * units / units[:, None]
    expected = [-3, *[-1] * stages, speed * (-0.1 - 1j), speed * (-0.1 + 1j)]
    np.testing.assert_allclose(np.sort(block_eigenvalues(mixed[None])[0]), expected, rtol=1e-7)


@pytest.mark.parametrize("stages", [2, 12, 30])
def test_a_true_ring_is_left_alone(stages):
    ring = np.roll(np.eye(stages), 1, axis=0) - 2 * np.eye(stages)
    got, roots = block_eigenvalues(ring[None])[0], np.exp(2j * np.pi * np.arange(stages) / stages)
    np.testing.assert_allclose(np.sort(got.imag), np.sort(roots.imag), atol=1e-12)


def test_a_chain_of_equal_stages_does_not_oscillate():
    names = [f"R{i}" for i in range(8)]

    def flows(t, y, p):
        people = y.S + y.I + sum(y[name] for name in names)
        yield dj.birth("S", 0.05 * people)
        yield dj.infection("S", "I", p.beta * y.I / people)
        yield dj.transition("I", "R0", 0.02)
        yield from (dj.transition(a, b, 0.7) for a, b in pairwise(names))
        yield from (dj.death(name, 0.05) for name in ["S", "I", *names])

    start = {"S": 1e6, "I": 1, **dict.fromkeys(names, 0)}
    model = dj.Model("m", flows, compartments=start, params={"beta": 1}, infected=["I"])
    outputs = ["oscillation_period", "endemic_eigenvalues"]
    ds = dj.sweep(model, {"beta": [0.08, 0.2]}, outputs=outputs)
    for r0, got in zip(ds.beta.values / 0.07, ds.endemic_eigenvalues.values, strict=True):
        pair = np.roots([1, 0.05 * r0, 0.05 * 0.07 * (r0 - 1)])
        np.testing.assert_allclose(got, np.sort([*pair, *[-0.75] * 7])[::-1], rtol=1e-9)
    np.testing.assert_allclose(ds.oscillation_period, [np.nan, 2 * np.pi / pair.imag.max()])
