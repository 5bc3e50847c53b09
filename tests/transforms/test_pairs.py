import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from sqnjax import Pairs
from tests.support import checks_of_grad, descend, recorder

X = jnp.array([1.0, -2.0])


def quartic(x):
    return jnp.sum(x**4) / 4


def forms(pairs=None):
    chained = optax.chain(sqnjax.scale_by_quasi_newton(recorder(), pairs=pairs), optax.scale(-0.1))
    return sqnjax.quasi_newton(recorder(), 0.1, pairs=pairs), chained


def pair_after(tx, loss, steps, pass_grad=False, **extras):
    """The last pair, when step k sees `loss(x, k)`."""
    x, state = X, tx.init(X)
    for k in range(steps):
        grad = jax.grad(loss)(x, k)
        extras |= {"grad": grad} if pass_grad else {}
        updates, state = tx.update(grad, state, x, value_fn=loss, batch=k, **extras)
        x = x + updates
    pair = optax.tree.get(state, "curvature")
    assert pair["s"].any()
    return pair["s"], pair["y"], sqnjax.diagnostics(state)


@pytest.mark.parametrize("tx", forms())
def test_huge_additive_noise_cancels(tx):
    def loss(x, batch):
        return x @ x / 2 + 1e6 * jax.random.normal(jax.random.key(batch), (2,)) @ x

    s, y, counts = pair_after(tx, loss, 3)
    np.testing.assert_allclose(y, s, rtol=1e-12)
    assert counts.extra_gradients == 2 * counts.pairs  # no `grad` was passed


@pytest.mark.parametrize("tx", forms())
def test_both_ends_see_the_same_dropout_mask(tx):
    masks = jnp.array([[2.0, 0], [0, 2], [2, 0]])
    s, y, _ = pair_after(tx, lambda x, batch: jnp.sum(masks[batch] * x**2) / 2, 3)
    np.testing.assert_allclose(y, masks[2] * s)


@pytest.mark.parametrize("tx", forms())
def test_pairs_come_from_raw_gradients_not_clipped_ones(tx):
    s, y, _ = pair_after(
        optax.chain(optax.clip_by_global_norm(1e-4), tx), lambda x, batch: 50 * x @ x, 3
    )
    np.testing.assert_allclose(y, 100 * s, rtol=1e-8)
    assert np.linalg.norm(s) == pytest.approx(1e-5)


@pytest.mark.parametrize("form", [0, 1])
@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("hessian_vector", [False, True])
def test_a_pair_across_several_steps(form, average, hessian_vector):
    tx = forms(Pairs(every=3, average=average, hessian_vector=hessian_vector))[form]
    path, state = descend(tx, quartic, X, 8)
    start, end = (path[:3].mean(0), path[3:6].mean(0)) if average else (path[2], path[5])
    pair, counts = optax.tree.get(state, "curvature"), sqnjax.diagnostics(state)
    np.testing.assert_allclose(pair["s"], end - start)
    np.testing.assert_allclose(
        pair["y"], 3 * end**2 * (end - start) if hessian_vector else end**3 - start**3
    )
    assert counts.pairs == (1 if average else 2)
    reuses_grad = form == 1 and not average and not hessian_vector
    for_pairs = counts.pairs * (1 if reuses_grad else 2)
    assert counts.extra_gradients == for_pairs + checks_of_grad(counts.pairs)


@pytest.mark.parametrize("tx", forms(Pairs(batch_size=7)))
def test_a_separate_curvature_batch(tx):
    def loss(x, batch):
        return (1 + batch) * x @ x / 2

    s, y, counts = pair_after(tx, loss, 2, sample_fn=lambda size: size, pass_grad=True)
    np.testing.assert_allclose(y, 8 * s)
    assert counts.extra_gradients == checks_of_grad(counts.pairs)
    assert counts.other_sfo_calls == 14 * counts.pairs
    with pytest.raises(ValueError, match="sample_fn=lambda size"):
        pair_after(tx, loss, 2)
