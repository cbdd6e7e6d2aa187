"""Solvers, roots and rotations against dense NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, assert_close

import jaxda as da
from jaxda.linalg.roots import inverse_roots, inverses
from jaxda.linalg.rotation import rotation


@pytest.mark.parametrize("solver", [da.Woodbury(), da.ShermanMorrison()])
@pytest.mark.parametrize(("rank", "count"), [(3, 7), (7, 3)])
def test_low_rank_solvers(solver, rank, count):
    solve = jax.jit(solver)

    @given(st.integers(0, 1000))
    def check(seed):
        rng = np.random.default_rng(seed)
        factor = rng.normal(size=(rank, count))
        right = rng.normal(size=(2, count))
        gamma = rng.uniform(0.1, 9, count)
        matrix = np.diag(gamma) + factor.T @ factor
        solved = solve(factor, factor / gamma, right / gamma)
        assert_close(solved.solution @ matrix, right)
        assert_close(solved.weights, solved.solution @ factor.T)
        assert_close(solved.log_det, np.linalg.slogdet(matrix)[1] - np.log(gamma).sum())

    check()


def test_rotations_are_uniform_and_keep_the_mean():
    turns = jax.vmap(lambda key: rotation(key, 4, float))(jax.random.split(KEY, 4000))
    assert_close(turns[0] @ turns[0].T, np.eye(4))
    assert_close(turns.sum(2), 1)
    assert_close(turns.mean(0), 0.25, 0.03)


@pytest.mark.parametrize(
    ("dtype", "size"), [("f8", 0), ("f8", 1), ("f8", 1e4), ("f4", 1), ("f4", 30)]
)
def test_many_small_inverses(dtype, size):
    factors = (size * np.random.default_rng(0).normal(size=(5, 12, 7))).astype(dtype)
    grams = factors @ factors.mT
    expected, condition = np.linalg.inv(np.eye(12) + grams.astype(float)), 1 + 40 * size**2
    assert abs(inverses(grams) - expected).max() < 4 * np.finfo(dtype).eps * condition


@pytest.mark.parametrize("size", [1.0, 1e20])
def test_a_basis_that_spans_the_grams_leaves_their_roots_the_same(size):
    rows = np.random.default_rng(0).normal(size=(3, 8))
    grams = size * np.stack([rows.T @ rows, 2 * rows.T @ rows])
    small, whole = (inverse_roots(grams, x) for x in (np.linalg.qr(rows.T)[0], None))
    assert abs(small - whole).max() < (1e-12 if size == 1 else 0.2 * abs(whole).max())
