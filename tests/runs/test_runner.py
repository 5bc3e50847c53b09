import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from sqnjax import RandomIterate, Status, run
from tests.support import STRUCTURED, noisy_mean

PROBLEM = noisy_mean()


def near_the_mean(x):
    return jnp.linalg.norm(x - 1) < 0.3


def identity(x):
    return x


@pytest.mark.parametrize("factory", [optax.adam, sqnjax.sdbfgs, sqnjax.scbb, sqnjax.sdlbfgs])
def test_a_batch_of_seeds_equals_the_same_seeds_run_singly(factory, key, monkeypatch):
    options = {"key": key, "num_runs": 5, "batch_size": 2, "max_steps": 60, "stop": near_the_mean}
    together = run(PROBLEM, factory(0.1), **options)
    monkeypatch.setattr("sqnjax.runs._spreading._CPU_CHUNK_BYTES", 0)
    singly = run(PROBLEM, factory(0.1), **options | {"num_runs": 4})
    chex.assert_trees_all_close(jax.tree.map(lambda x: x[:4], together), singly, atol=1e-10)
    assert len(set(together.steps.tolist())) > 1


@pytest.mark.parametrize(
    ("tx", "steps"), [(optax.sgd(0.1), 99), (sqnjax.sdbfgs(0.1), 49), (sqnjax.scbb(0.1), 83)]
)
def test_a_dropped_step_leaves_no_trace(tx, steps, key):
    options = {"key": key, "num_runs": 2, "batch_size": 3}
    cut = run(PROBLEM, tx, max_sfo_calls=299, **options)
    chex.assert_trees_all_close(cut, run(PROBLEM, tx, max_steps=steps, **options), atol=1e-12)


def test_optimizers_see_the_same_batches(key):
    # B is exactly I on this problem, so SCBB is SGD even though it draws batches of its own.
    curved = sqnjax.scbb(0.1, pairs=sqnjax.Pairs(batch_size=9))
    ends = [
        run(PROBLEM, tx, key=key, num_runs=3, max_steps=20).params
        for tx in (optax.sgd(0.1), curved)
    ]
    np.testing.assert_allclose(*ends, atol=1e-12)


@pytest.mark.parametrize(
    ("tx", "batch_size"),
    [
        (optax.sgd(0.1), 3),
        (sqnjax.sdbfgs(0.1), 3),
        (sqnjax.scbb(0.1), 3),
        (sqnjax.scbb(0.1), lambda k: 1 + k / 2),
        (sqnjax.sdlbfgs(0.1, pairs=sqnjax.Pairs(every=4, batch_size=11)), lambda k: 2 + k % 3),
        (optax.chain(sqnjax.scale_by_sdlbfgs(), optax.scale(-0.1)), 3),
        (sqnjax.multi_steps(sqnjax.sdlbfgs(0.1), 3), 3),
        (optax.lbfgs(), 3),
    ],
)
def test_calls_equal_the_samples_that_the_loss_really_saw(tx, batch_size, key):
    seen = []

    def loss(x, batch):
        jax.debug.callback(lambda x: seen.append(len(batch)), x)
        return PROBLEM.loss(x, batch)

    problem = sqnjax.Problem(init=PROBLEM.init, sample=PROBLEM.sample, loss=loss)
    runs = jax.block_until_ready(run(problem, tx, key=key, batch_size=batch_size, max_steps=13))
    jax.effects_barrier()
    assert runs.sfo_calls[0] == sum(seen)


@pytest.mark.parametrize(
    ("tx", "steps", "calls"),
    [(optax.sgd(0.1), 19, 95), (sqnjax.sdbfgs(0.1), 9, 90), (sqnjax.scbb(0.1), 16, 95)],
)
def test_the_budget_is_never_exceeded(tx, steps, calls, key):
    runs = run(PROBLEM, tx, key=key, batch_size=5, max_sfo_calls=99)
    assert (runs.steps[0], runs.sfo_calls[0], runs.status[0]) == (
        steps,
        calls,
        Status.OUT_OF_BUDGET,
    )


def test_a_batch_size_schedule_gives_the_mean_over_that_many_samples(key):
    runs = run(
        noisy_mean(n=1), optax.sgd(1.0), key=key, num_runs=4000, batch_size=lambda k: 1 + 5 * k,
        max_sfo_calls=20, metrics=identity,
    )  # fmt: skip
    assert runs.history.sfo_calls[0].tolist() == [0, 1, 7, 18]
    np.testing.assert_allclose(
        runs.history.metrics[:, 1:, 0].var(axis=0), [1, 1 / 6, 1 / 11], rtol=0.1
    )


def test_each_run_has_its_own_status(key):
    problem = sqnjax.Problem(
        init=lambda key: 2 * jax.random.uniform(key),
        sample=lambda key, size: None,
        gradient=lambda x, _: x**3,
    )
    runs = run(
        problem,
        optax.sgd(1.0),
        key=key,
        num_runs=40,
        max_steps=50,
        stop=lambda x: abs(x) < 0.09,
        metrics=identity,
    )
    starts = runs.history.metrics[:, 0]
    assert set(runs.status.tolist()) == {Status.CONVERGED, Status.OUT_OF_BUDGET, Status.DIVERGED}
    np.testing.assert_array_equal(runs.status == Status.DIVERGED, starts > 2**0.5)
    np.testing.assert_array_equal(runs.steps == 0, starts < 0.09)
    assert np.isfinite(runs.params).all()
    kept = np.asarray(runs.params)[starts < 2**0.5]
    chex.assert_trees_all_close(
        tuple(runs.summary(identity)), (kept.mean(), kept.var(ddof=1), len(kept))
    )


@pytest.mark.parametrize(("tx", "loss"), [(sqnjax.res(0.1), jnp.cos), (optax.sgd(0.1), jnp.log)])
def test_a_failed_solve_or_a_nan_loss_is_a_diverged_run(tx, loss, key):
    problem = sqnjax.Problem(
        init=lambda key: 0.1, sample=lambda key, size: None, loss=lambda x, _: loss(x)
    )
    runs = run(problem, tx, key=key, max_steps=100)
    assert (runs.status[0], runs.steps[0]) == (Status.DIVERGED, 2)
    assert runs.summary(identity).num_runs == 0


def test_the_loop_ends_when_every_run_has(key):
    runs = run(
        PROBLEM, optax.sgd(0.1), key=key, num_runs=3, max_steps=2 * 10**9, stop=near_the_mean
    )
    assert (runs.status == Status.CONVERGED).all()


def test_metrics_at_a_stride(key):
    options = {"key": key, "num_runs": 2, "max_steps": 10, "metrics": lambda x: {"x": x}}
    every, some = (run(PROBLEM, sqnjax.sdbfgs(0.1), record_every=r, **options) for r in (1, 4))
    assert some.history.steps[0].tolist() == [0, 4, 8, 10]
    chex.assert_trees_all_close(
        some.history, jax.tree.map(lambda x: x[:, [0, 4, 8, 10]], every.history)
    )
    np.testing.assert_array_equal(some.history.metrics["x"][:, -1], some.params)


@pytest.mark.slow
def test_memory_does_not_grow_with_steps_and_short_runs_need_no_square_array(key):
    def working_bytes(problem, tx, **options):
        program = jax.jit(functools.partial(run, problem, tx, num_runs=20, **options))
        return program.lower(key=key).compile().memory_analysis().temp_size_in_bytes

    options = {"tx": sqnjax.scbb(0.1), "output": RandomIterate()}
    assert (
        working_bytes(PROBLEM, max_sfo_calls=10**7, **options)
        <= working_bytes(PROBLEM, max_sfo_calls=1000, **options) + 256
    )
    assert working_bytes(noisy_mean(5000), sqnjax.sdbfgs(0.1), max_steps=30) < 5000**2 * 8 / 10


def test_other_numbers_do_not_compile_again(key, compilations):
    def go(scale):
        problem = sqnjax.problems.noisy_quadratic(
            jax.random.key(int(scale)), 5, spectrum=(1, scale)
        )
        rate = sqnjax.harmonic_schedule(1, 10 * scale)
        for tx in (
            sqnjax.multi_steps(sqnjax.sdlbfgs(0.1 / scale, delta=scale), 2),
            sqnjax.sdbfgs(
                rate, delta=0.1 / scale, zeta=0.1 / scale, initial_curvature=np.full(5, scale)
            ),
            sqnjax.scbb(rate, cycle_length=int(scale), lambda_max=scale),
        ):
            yield run(
                problem,
                tx,
                key=jax.random.key(int(scale)),
                max_steps=9,
                stop=problem.within(1e-3 * scale),
            ).params

    first = list(go(2.0))
    assert len(compilations) >= 3
    compilations.clear()
    second = list(go(3.0))
    assert compilations == []
    assert not np.isclose(first, second).any()


def test_a_users_closure_is_never_served_from_the_cache(key):
    settings, ends = {}, []
    for settings["rate"] in (0.0, 1.0):
        ends.append(
            run(PROBLEM, optax.sgd(lambda k: settings["rate"]), key=key, max_steps=1).params
        )
    assert not np.isclose(*ends).any()


def test_nor_is_an_optimizer_as_it_was_first_traced(key):
    settings = {}
    for tx in optax.sgd(lambda k: settings["rate"]), sqnjax.scbb(lambda k: settings["rate"]):
        ends = [run(PROBLEM, tx, key=key, max_steps=1).params for settings["rate"] in (0.0, 1.0)]
        assert not np.isclose(*ends).any()


def test_data_that_a_loss_closes_over_is_not_compiled_in(key, compilations):
    def end(rows):
        problem = sqnjax.Problem(
            init=lambda key: 0.0,
            sample=lambda *_: None,
            loss=lambda x, _: jnp.mean((x - rows) ** 2),
        )
        return run(problem, optax.sgd(0.5), key=key, max_steps=1).params[0]

    assert end(np.full(99, 2.0)) == pytest.approx(2)
    compilations.clear()
    assert (end(np.full(99, 3.0)), compilations) == (pytest.approx(3), [])


def test_run_works_under_jit_and_vmap(key):
    def end(rate):
        return run(
            PROBLEM, sqnjax.scbb(rate), key=key, num_runs=2, max_steps=12, stop=near_the_mean
        ).params

    np.testing.assert_allclose(
        jax.jit(jax.vmap(end))(jnp.array([0.1, 0.3]))[1], end(0.3), atol=1e-12
    )


def test_progress_reaches_the_end(key, capsys):
    run(PROBLEM, optax.sgd(0.1), key=key, num_runs=2, max_steps=300, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("factory", [sqnjax.sdbfgs, sqnjax.scbb, sqnjax.sdlbfgs])
def test_it_lowers_for_accelerators_without_host_calls(factory, key):
    problem = sqnjax.problems.sigmoid_svm(key, STRUCTURED)
    program = jax.jit(
        lambda key: (
            run(
                problem,
                factory(0.1),
                key=key,
                num_runs=2,
                max_sfo_calls=400,
                output=RandomIterate(),
            ).params
        )
    )
    text = jax.export.export(program, platforms=["cuda", "tpu"])(key).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_steps": None}, "never end.*max_steps"),
        ({"num_runs": 0}, "num_runs is 0"),
        ({"batch_size": 1.5}, "batch_size must be a whole number"),
        ({"batch_size": lambda k: 2 - k}, r"batch_size\(2\) is 0"),
        ({"batch_size": lambda k: min(1 + k, 64)}, "Write it with jax.numpy"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"optimizer": sqnjax.sdbfgs}, r"such as sqnjax.sdbfgs\(0.1\)"),
        ({"problem": identity}, "problem.init must be a function"),
        ({"output": "random"}, "RandomIterate"),
        ({"output": RandomIterate([0.5, 0.5])}, "2 probabilities but max_steps is 5"),
        (
            {"output": RandomIterate(num_candidates=3, num_samples=9), "max_sfo_calls": 20},
            "takes 27 calls",
        ),
        ({"stop": identity}, "must return one bool"),
        ({"mesh": 2}, "jax.make_mesh"),
        ({"metrics": identity, "max_steps": 2 * 10**9, "num_runs": 1000}, "GiB.*record_every"),
    ],
)
def test_bad_arguments_are_explained(change, message, key):
    arguments = {"problem": PROBLEM, "optimizer": optax.sgd(0.1), "key": key, "max_steps": 5}
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        run(**arguments | change)
