import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from sqnjax.benchmarking._soap import soap
from tests.studies.support import regression, short_study


def literal_soap(gradients, b1, b2):
    """Algorithms 3 and 4 of Vyas et al., in which the first gradient only sets the bases."""
    first = gradients[0]
    factors = [(1 - b2) * first @ first.T, (1 - b2) * first.T @ first]
    left, right = (np.linalg.eigh(each)[1][:, ::-1] for each in factors)
    momentum, squares, steps = 0, 0, [0 * first]
    for t, g in enumerate(gradients[1:], start=1):
        momentum = b1 * momentum + (1 - b1) * g
        squares = b2 * squares + (1 - b2) * (left.T @ g @ right) ** 2
        adam = left.T @ momentum @ right / (np.sqrt(squares) + 1e-8)
        steps.append(-left @ adam @ right.T * np.sqrt(1 - b2**t) / (1 - b1**t))
        factors = [
            b2 * old + (1 - b2) * new for old, new in zip(factors, (g @ g.T, g.T @ g), strict=True)
        ]
        if t % 10 == 0:
            pairs = list(zip(factors, (left, right), strict=True))
            orders = [np.argsort(-np.diag(q.T @ f @ q)) for f, q in pairs]
            left, right = (
                np.linalg.qr(f @ q[:, x])[0] for (f, q), x in zip(pairs, orders, strict=True)
            )
            squares = squares[orders[0]][:, orders[1]]
    return steps


def test_soap_takes_its_authors_steps_on_a_kernel_and_adams_on_a_vector():
    gradients = np.random.default_rng(0).normal(size=(25, 2, 2, 4))
    trees = {"kernel": gradients, "vector": gradients[:, 0, 0]}

    def steps(tx, trees):
        params = jax.tree.map(lambda x: jnp.zeros_like(x[0]), trees)
        return jax.lax.scan(lambda s, g: tx.update(g, s, params)[::-1], tx.init(params), trees)[1]

    found = steps(soap(1.0, b1=0.9, b2=0.8), trees)
    expected = literal_soap(gradients.reshape(25, 4, 4), 0.9, 0.8)
    np.testing.assert_allclose(found["kernel"].reshape(25, 4, 4), expected, atol=1e-6)
    adam = steps(optax.adam(1.0, 0.9, 0.8), trees["vector"][1:])
    np.testing.assert_allclose(found["vector"][1:], adam, atol=1e-5)


def test_muon_leaves_vectors_embeddings_and_the_head_to_adam():
    random, shapes = np.random.default_rng(0), {"bias": (4,), "Embed_0": (6, 4), "head": (4, 6)}
    grads = {x: random.normal(size=y) for x, y in (shapes | {"filter": (2, 3, 4)}).items()}
    tx = sqnjax.baselines()["Muon"][0](learning_rate=1.0, weight_decay=0.0, steps=1)
    steps = jax.jit(tx.update)(grads, tx.init(grads), grads)[0]
    for name in shapes:
        np.testing.assert_allclose(abs(steps[name]), abs(steps[name]).mean(), rtol=1e-4)
    singular_values = np.linalg.svd(steps["filter"].reshape(6, 4))[1]
    assert singular_values.max() < 2 * singular_values.min()
    assert abs(steps["filter"]).std() > 0.05


@pytest.mark.parametrize(("size", "is_dense"), [(500, True), (501, False)])
def test_sdbfgs_gives_way_to_its_limited_memory_form(size, is_dense):
    tx = sqnjax.baselines()["SDBFGS"][0](learning_rate=0.1, weight_decay=0.0, steps=10)
    largest = max(x.size for x in jax.tree.leaves(jax.eval_shape(tx.init, jnp.zeros(size))))
    assert (largest >= size**2) == is_dense


@pytest.mark.slow
def test_the_baselines_work_in_any_study_with_one_program_each():
    table = short_study(regression(), sqnjax.baselines(), trials=12).table  # a warning would raise
    assert [row["optimizer"] for row in table] == list(sqnjax.baselines())
    means = {row["optimizer"]: row["mean"] for row in table}  # The loss starts at about 13.
    assert means.pop("tuning_free") < 2  # No search helps it on so short a run.
    assert max(means.values()) < 1


def test_changing_a_returned_space_changes_no_other():
    sqnjax.baselines()["AdamW"][1]["b2"].append(0.5)
    assert sqnjax.baselines()["AdamW"][1]["b2"] == [0.95, 0.999]
