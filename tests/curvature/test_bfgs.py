import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sqnjax
from sqnjax.curvature import damped_bfgs, regularized_bfgs
from tests import reference
from tests.support import STRUCTURED


def solves_along(model, state, pairs, gradient):
    def body(state, pair):
        state, _ = model.absorb(state, *pair)
        return state, (model.precondition(state, gradient), state.window.used)

    return jax.lax.scan(body, state, pairs)[1]


def awkward_pairs(n, steps):
    """Indefinite curvature, with some pairs that add nothing new to the basis."""
    rng = np.random.default_rng(n)
    s = rng.normal(size=(steps, n))
    s[5::11] = s[4::11][: len(s[5::11])]
    s[7::13, 3:] = 0
    y = s * rng.uniform(-3, 10, n)
    y[::7] = 2 * s[::7]
    y[3::17] = 0
    return s, y


@pytest.mark.parametrize(
    ("n", "start"), [(STRUCTURED, "scalar"), (300, "scalar"), (140, "diagonal"), (140, "matrix")]
)
def test_solves_match_cholesky_across_folds(n, start):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(n, n))
    b = {
        "scalar": 2 * np.eye(n),
        "diagonal": np.diag(rng.uniform(1, 5, n)),
        "matrix": root @ root.T / n + np.eye(n),
    }[start]
    model = damped_bfgs(initial_curvature={"scalar": 2, "diagonal": np.diag(b), "matrix": b}[start])
    pairs, gradient = awkward_pairs(n, 220), rng.normal(size=n)

    solves, used = solves_along(model, model.init(jnp.zeros(n)), pairs, gradient)

    assert (np.diff(used) < 0).sum() >= 4  # folds
    for solve, s, y in zip(np.asarray(solves), *pairs, strict=True):
        b, _ = reference.bfgs_update(b, s, y, 1e-3, damped=True)
        expected = reference.solve(b, gradient)
        assert np.linalg.norm(solve - expected) < 1e-8 * np.linalg.norm(expected)


def test_a_state_cut_for_a_short_run_is_exact_and_fails_loudly_past_its_end():
    n, model = 400, damped_bfgs()
    pairs, gradient = awkward_pairs(n, 41), np.ones(n)
    short = model.init(jnp.zeros(n)).for_at_most(40)
    solves, _ = solves_along(model, short, pairs, gradient)

    b = np.eye(n)
    for s, y in list(zip(*pairs, strict=True))[:40]:
        b, _ = reference.bfgs_update(b, s, y, 1e-3, damped=True)
    assert max(leaf.size for leaf in jax.tree.leaves(short)) == 80 * n
    np.testing.assert_allclose(solves[39], reference.solve(b, gradient), atol=1e-10)
    assert np.isnan(solves[40]).all()


@pytest.mark.parametrize("n", [6, STRUCTURED])
@given(seed=st.integers(0, 2**31), delta=st.floats(1e-4, 1), size=st.floats(0, 1e2))
def test_b_never_falls_below_delta(n, seed, delta, size):
    rng, model = np.random.default_rng(seed), damped_bfgs(delta=delta)
    state = model.init(jnp.zeros(n))
    for _ in range(40):
        s = rng.normal(size=n) * (np.arange(n) < 6)  # few directions, so that B is pushed down
        state, _ = model.absorb(state, s, size * (rng.normal(size=n) / 10 - s))
    inverse = np.array([model.precondition(state, row) for row in np.eye(n)])
    eigenvalues = np.linalg.eigvalsh(inverse)
    assert eigenvalues[0] > 0
    assert eigenvalues[-1] <= model.bounds.upper * (1 + 1e-6) == pytest.approx(1 / delta, 1e-5)


@pytest.mark.parametrize("n", [2, STRUCTURED])
def test_res_gives_nan_exactly_when_it_loses_definiteness(n):
    model, s = regularized_bfgs(), np.eye(n)[0]
    for y, definite in [(-s, False), (5e-4 * s, True), (5e-4 * s + np.eye(n)[1], False)]:
        b, _ = reference.bfgs_update(np.eye(n), s, y, 1e-3, damped=False)
        assert (np.linalg.eigvalsh(b)[0] > 0) == definite
        state, _ = model.absorb(model.init(jnp.zeros(n)), s, y)
        assert np.isfinite(model.precondition(state, np.ones(n))).all() == definite


@pytest.mark.parametrize("factory", [sqnjax.sdbfgs, sqnjax.res])
def test_a_huge_model_is_refused_before_anything_is_allocated(factory):
    with pytest.raises(ValueError, match=r"1,000,000 parameters.*sdlbfgs.*state_limit_gib"):
        factory(0.1).init(jnp.zeros(10**6))
    state = jax.eval_shape(factory(0.1, state_limit_gib=4).init, jnp.zeros(20_000))
    assert state.curvature.basis.shape == (20_000, 20_000)
