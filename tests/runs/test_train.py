import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sqnjax
from sqnjax import Status, Task, train
from sqnjax.runs._batches import shuffled_rows
from sqnjax.runs._training import to_host
from tests.studies.support import X, Y, error, regression
from tests.support import noisy_mean

KEY, ROWS = jax.random.key(0), np.random.default_rng(0).normal(size=(10, 3))


def init(key):
    return jax.random.normal(key, (3,)), {"mean": jnp.zeros(3), "calls": 0, "key": key}


def loss(x, state, batch, key):
    """Its curvature is 1, and its gradient depends on the rows, the key and the state."""
    target = batch.mean(0) + state["mean"] + jax.random.normal(key, (3,))
    mean, own_key = 0.9 * state["mean"] + 0.1 * batch.mean(0), jax.random.fold_in(state["key"], 1)
    return jnp.sum((x - target) ** 2) / 2, {
        "mean": mean,
        "calls": state["calls"] + 1,
        "key": own_key,
    }


def evaluate(x, state):
    return {"size": x @ x, "calls": state["calls"]}


TASK = Task(
    init=init, loss=loss, data=ROWS, evaluate=evaluate, batch_size=4, steps=23, record_every=5
)
SCBB = sqnjax.scbb(0.1, cycle_length=3)


@pytest.fixture(scope="module")
def whole():
    return train(TASK, SCBB, key=KEY, num_runs=5)


def assert_close(found, expected):
    chex.assert_trees_all_close(to_host(found), to_host(expected), atol=1e-12)


@pytest.mark.slow
def test_a_pair_has_the_same_rows_key_and_state_at_both_ends(whole):
    plain = train(TASK, optax.sgd(0.1), key=KEY, num_runs=5)  # which SCBB is, if B stays 1
    np.testing.assert_allclose(whole.params, plain.params, atol=1e-12)
    assert whole.sfo_calls.tolist() == [4 * (23 + 7)] * 5
    assert whole.history.steps[0].tolist() == [0, 5, 10, 15, 20, 23]
    assert whole.metrics["calls"].tolist() == [23] * 5
    assert len(set(whole.metrics["size"].tolist())) == 5


@pytest.mark.parametrize("through", ["pickle", "orbax"])
def test_paused_and_resumed_it_is_the_same_bit_for_bit(through, whole, tmp_path):
    paused = train(TASK, SCBB, key=KEY, num_runs=5, until=7)
    assert paused.metrics["calls"].tolist() == [7] * 5
    if through == "pickle":
        paused = pickle.loads(pickle.dumps(paused))
    else:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "saved", paused)
            checkpointer.wait_until_finished()
            blank = train(TASK, SCBB, key=jax.random.key(1), num_runs=5, until=0)
            paused = checkpointer.restore(tmp_path / "saved", blank)
    resumed = train(TASK, SCBB, resume=train(TASK, SCBB, resume=paused, until=10))
    chex.assert_trees_all_equal(to_host(resumed), to_host(whole))


@pytest.mark.slow
def test_under_jit_and_on_a_mesh(whole):
    mesh = jax.make_mesh((3,), ("devices",))
    paused = train(TASK, SCBB, key=KEY, num_runs=5, until=7, mesh=mesh)
    assert_close(
        jax.jit(lambda task, so_far: train(task, SCBB, resume=so_far))(TASK, paused), whole
    )
    assert_close(jax.jit(lambda: train(TASK, SCBB, key=KEY, num_runs=5, mesh=mesh))(), whole)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_with_the_data_as_one_argument(platform):
    task = dataclasses.replace(TASK, data=np.ones((4321, 3)))
    traced = jax.jit(lambda task: train(task, SCBB, key=KEY, num_runs=7)).trace(task)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text
    assert "tensor<4321x3x" in text
    assert "7x4321" not in text
    assert not [line for line in text.splitlines() if "constant" in line and "4321x3" in line]


def test_other_data_held_out_or_not_needs_no_compilation(compilations):
    def trained(rows):
        task = dataclasses.replace(TASK, data=rows, evaluate=lambda x, _: {"fit": (rows @ x).sum()})
        found = train(task, optax.sgd(0.1), key=KEY)
        assert found.metrics["fit"][0] == pytest.approx((rows @ found.params[0]).sum())
        return found.params

    first = trained(ROWS)
    compilations.clear()
    assert not np.isclose(first, trained(ROWS + 1)).any()
    assert not {"jit(advance)", "jit(record)"} & set(compilations)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [3, lambda k: 1 + k // 4])
def test_the_task_of_a_problem_has_the_runs_of_run(batch_size):
    problem = sqnjax.problems.noisy_quadratic(KEY, 4, spectrum=(0.1, 1))
    runs = sqnjax.run(problem, SCBB, key=KEY, num_runs=2, batch_size=batch_size, max_steps=9)
    found = train(Task.of(problem, batch_size=batch_size, steps=9), SCBB, key=KEY, num_runs=2)
    assert_close((found.params, found.sfo_calls), (runs.params, runs.sfo_calls))


@pytest.mark.slow
def test_a_run_that_diverges_keeps_its_own_last_finite_state_and_spares_the_others():
    def fragile(x, state, batch, key):
        value, state = loss(x, state, batch, key)
        return jnp.where(jax.random.uniform(key) < 0.04, jnp.nan, value), state

    task, tx = dataclasses.replace(TASK, loss=fragile), optax.adam(0.1)
    found, sound = (train(each, tx, key=KEY, num_runs=8) for each in (task, TASK))
    failed = np.asarray(found.status == Status.DIVERGED)
    assert 0 < failed.sum() < 8
    assert found.model_state["calls"].tolist() == found.steps.tolist()
    assert np.isfinite(found.params).all()
    np.testing.assert_allclose(found.params[~failed], sound.params[~failed], atol=1e-12)
    resumed = train(task, tx, resume=train(task, tx, key=KEY, num_runs=8, until=12))
    chex.assert_trees_all_equal(to_host(resumed), to_host(found))


def test_resumed_with_more_steps_it_keeps_its_records():
    first = train(regression(steps=100), optax.sgd(0.01), key=KEY)
    paused = train(regression(steps=200), optax.sgd(0.01), resume=first, until=150)
    more = train(regression(steps=200), optax.sgd(0.01), resume=paused).history
    fine = train(regression(steps=200, record_every=5), optax.sgd(0.01), key=KEY).history
    assert more.steps[0].tolist() == [*range(0, 100, 5), *range(100, 201, 10)]
    np.testing.assert_allclose(more.metrics["loss"][0], fine.metrics["loss"][0][more.steps[0] // 5])


@pytest.mark.parametrize("tx", [optax.sgd(0.05), optax.adamw(0.05), sqnjax.sdlbfgs(0.05)])
def test_a_large_constant_is_no_divergence(tx):
    def with_a_mask(size):
        task = regression(
            lambda w, _: {"loss": error(w[0])},
            init=lambda key: ((jnp.zeros(3), jnp.full(2, size)), None),
            loss=lambda w, state, *_: (error(w[0]), state),
        )
        return train(task, tx, key=KEY)

    large, plain = with_a_mask(-1e300), with_a_mask(0.0)
    assert (large.steps[0], large.status[0]) == (40, Status.OUT_OF_BUDGET)
    assert large.metrics["loss"] == pytest.approx(plain.metrics["loss"])


def test_a_skipped_batch_is_no_divergence_but_a_loss_that_stays_undefined_is():
    def labelled(w, state, rows, key):
        return jnp.sum(rows[2] * (rows[0] @ w - rows[1]) ** 2) / rows[2].sum(), state

    def ended(labels, tx):
        task = regression(data=(X, Y, 1.0 * labels), loss=labelled, steps=100)
        found = train(task, tx, key=KEY, num_runs=4)
        return set(zip(found.steps.tolist(), found.status.tolist(), strict=True))

    half, skipping = np.arange(32) % 2, optax.apply_if_finite(optax.sgd(0.03), 5)
    assert ended(half, skipping) == {(100, Status.OUT_OF_BUDGET)}
    assert {status for _, status in ended(half, optax.sgd(0.03))} == {Status.DIVERGED}
    assert ended(0 * half, optax.apply_if_finite(optax.sgd(0.03), 999)) == {(100, Status.DIVERGED)}


def test_a_branch_on_the_optimizers_count_is_taken_only_when_it_is_due():
    calls = []

    def update(updates, count, params):
        jax.lax.cond(count == 3, lambda: jax.debug.callback(lambda: calls.append(1)), lambda: None)
        return jax.tree.map(lambda g: -0.1 * g, updates), count + 1

    tx = optax.GradientTransformation(lambda _: jnp.int32(0), update)
    jax.block_until_ready(jax.jit(lambda: train(TASK, tx, key=KEY, num_runs=4))())
    jax.effects_barrier()
    assert calls == [1]


@given(rows=st.sampled_from([1, 7, 64, 1000]), seed=st.integers(0, 2**31))
def test_each_epoch_shows_every_row_once(rows, seed):
    steps = jnp.arange(rows, dtype=jnp.int32)
    seen = jax.jit(jax.vmap(shuffled_rows, (None, 0, None, None)), static_argnums=(2, 3))
    epochs = np.asarray(seen(jax.random.key(seed), steps, 3, rows)).reshape(3, rows)
    assert (np.sort(epochs) == np.arange(rows)).all()
    assert rows < 64 or (epochs[0] != epochs[1]).mean() > 0.8


def test_every_order_is_about_as_likely():
    steps = jnp.arange(6000, dtype=jnp.int32)
    orders = jax.vmap(lambda step: shuffled_rows(KEY, step, 5, 5))(steps)
    counts = np.unique(np.asarray(orders), axis=0, return_counts=True)[1]
    assert len(counts) == 120
    assert stats.chisquare(counts).pvalue > 1e-3


def with_parts(**parts):
    return lambda: train(dataclasses.replace(TASK, **parts), SCBB, key=KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (with_parts(init=lambda key: jnp.ones(3)), r"must return \(params, model_state\)"),
        (with_parts(loss=lambda x, *_: x @ x), r"must return \(number, model_state\)"),
        (with_parts(loss=lambda x, state, *_: (x, state)), "one number first"),
        (with_parts(loss=lambda x, *_: (x @ x, None)), "a model_state like init's"),
        (with_parts(evaluate=lambda x, _: x @ x), "must return a dict"),
        (with_parts(evaluate=lambda x, _: {"x": x}), "'x' must be one real number"),
        (with_parts(data=None), "either data, or sample"),
        (with_parts(data=(ROWS, ROWS[1:])), "same number of rows"),
        (with_parts(steps=0), "steps is 0"),
        (lambda: train(noisy_mean(), SCBB, key=KEY), "Task.of"),
        (lambda: train(TASK, SCBB), "key must be one JAX random key"),
        (lambda: train(TASK, SCBB, key=KEY, until=24), "past the task's 23 steps"),
        (lambda: train(TASK, SCBB, key=KEY, num_runs=10**12), "need about"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        call()


def test_a_training_resumes_only_as_what_it_is(whole):
    with pytest.raises(ValueError, match=r"resume\.optimizer_state.*the ones that it was trained"):
        train(TASK, optax.adam(0.1), resume=whole)
    with pytest.raises(ValueError, match="at step 23, past until = 5"):
        train(TASK, SCBB, resume=whole, until=5)
    with pytest.raises(ValueError, match="Leave out key"):
        train(TASK, SCBB, resume=whole, key=KEY)
