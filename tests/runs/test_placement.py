"""Data on any device, meshes of any kind, and the programs that an accelerator gets."""

import contextlib
import dataclasses
import re
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import NamedSharding, P

import sqnjax
from sqnjax import Status, train
from sqnjax.runs._training import to_host
from tests.studies.support import KEY, X, Y, regression, short_study
from tests.support import noisy_mean

SGD, TWO = optax.sgd(0.1), jax.devices()[:2]
MESHES = {
    "Auto": jax.sharding.Mesh(TWO, ("d",)),
    "Explicit": jax.make_mesh((2,), ("d",), devices=TWO),
}
PLACES = {"second": TWO[1]} | {
    f"{name} {spec}": NamedSharding(mesh, spec)
    for name, mesh in MESHES.items()
    for spec in (P(), P("d"))
}


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def on(data):
    return regression(lambda w, _: {"loss": squares(w, data)}, data=data)


def assert_close(found, expected):
    chex.assert_trees_all_close(to_host(found), to_host(expected), atol=1e-12)


@pytest.fixture(scope="module")
def plain():
    return train(on((X, Y)), SGD, key=KEY, num_runs=3)


def like_a_gpu(memory=None):
    stack = contextlib.ExitStack()
    stack.enter_context(mock.patch("jax.default_backend", return_value="gpu"))
    if memory:
        stack.enter_context(mock.patch("sqnjax.runtime._devices.memory_bytes", return_value=memory))
    return stack


@pytest.mark.parametrize("mesh", [None, MESHES["Explicit"]], ids=["alone", "mesh"])
@pytest.mark.parametrize("place", PLACES)
def test_data_may_lie_anywhere(place, mesh, plain):
    task = on(jax.device_put((X, Y), PLACES[place]))
    assert_close(train(task, SGD, key=KEY, num_runs=3, mesh=mesh), plain)


@pytest.mark.slow
@pytest.mark.parametrize("has_mesh", [False, True])
@pytest.mark.parametrize("kind", MESHES)
def test_everything_works_under_set_mesh(kind, has_mesh, plain):
    grid = {"sgd": (optax.sgd, {"learning_rate": [0.01, 0.1]})}
    two = np.linalg.lstsq(X[:, :2], Y)[0]
    with jax.set_mesh(mesh := MESHES[kind]):
        data, where = jax.device_put((X, Y), P("d")), {"mesh": mesh if has_mesh else None}
        paused = train(on(data), SGD, key=KEY, num_runs=3, until=5, **where)
        resumed = train(on(data), SGD, resume=paused, **where)
        jitted = jax.jit(lambda task: train(task, SGD, key=KEY, num_runs=3, **where))(on(data))
        found = short_study(on(data), grid, **where)
        fit = sqnjax.minimize(squares, jnp.zeros(3), data, **where)
        noisy = jax.device_put((X[:, :2], Y), P("d"))
        errors = sqnjax.standard_errors(squares, two, noisy)
    assert_close((resumed, jitted), (plain, plain))
    assert found.table[0]["mean"] == pytest.approx(float(plain.metrics["loss"].mean()))
    np.testing.assert_allclose(fit.params, [1, -2, 3], atol=1e-6)
    np.testing.assert_allclose(
        errors, sqnjax.standard_errors(squares, two, (X[:, :2], Y)), rtol=1e-4
    )


def test_a_fit_takes_the_mesh_of_data_that_is_split_along_an_explicit_axis():
    data = jax.device_put((X, Y), PLACES[f"Explicit {P('d')}"])
    np.testing.assert_allclose(
        sqnjax.minimize(squares, np.zeros(3), data).params, [1, -2, 3], atol=1e-6
    )


@pytest.mark.parametrize("kind", MESHES)
def test_kadamw_with_a_replicated_state_under_set_mesh(kind):
    tx, w = sqnjax.kadamw(0.1), np.random.default_rng(0).normal(size=(8, 4))
    expected = tx.update(w, tx.init(w), w)[0]
    with jax.set_mesh(MESHES[kind]):
        found = jax.jit(tx.update)(w, jax.device_put(tx.init(w), P()), w)[0]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_loss_may_split_its_own_work_over_the_mesh_that_is_set(plain):
    def loss(w, state, batch, key):
        return squares(w, jax.lax.with_sharding_constraint(batch, P("d"))), state

    with jax.set_mesh(MESHES["Auto"]):
        found = train(dataclasses.replace(on((X, Y)), loss=loss), SGD, key=KEY, num_runs=3)
    assert_close(found, plain)


def test_a_device_holds_the_data_once():
    def count(_):
        arrays = [each for each in jax.live_arrays() if each.shape == (96, 3)]
        shards = [x for each in arrays for x in each.addressable_shards if x.device == TWO[1]]
        seen.append(len({each.data.unsafe_buffer_pointer() for each in shards}))

    seen, task = [], regression(data=(np.tile(X, (3, 1)), np.tile(Y, 3)))
    optimizers = {str(i): optax.sgd(0.01 * i) for i in range(1, 5)}
    short_study(task, optimizers, seeds=2, mesh=MESHES["Explicit"], callback=count)
    assert max(seen) == 1


def deep_network():
    def loss(layers, state, x, key):
        for w in layers:
            x = x + jax.nn.gelu(jax.nn.standardize(x) @ w)
        return jnp.mean(x**2), state

    return regression(
        lambda layers, _: {"loss": layers[0][0, 0]},
        init=lambda key: ([jnp.full((16, 16), 0.01)] * 8, None),
        loss=loss,
        data=np.ones((8, 16)),
        batch_size=1024,
        steps=1,
    )


@pytest.mark.slow
def test_chunks_narrow_until_they_fit_and_only_one_run_is_ever_refused(tmp_path):
    grid = {"adam": (optax.adam, {"learning_rate": [1e-3, 1e-2]})}
    wide = short_study(deep_network(), grid, tuning_seeds=8, folder=tmp_path / "wide")
    with like_a_gpu(memory=2**24):  # a few runs fit, by the arrays that backpropagation keeps
        narrow = short_study(deep_network(), grid, tuning_seeds=8, folder=tmp_path / "narrow")
    lanes = re.findall(r'"lanes": (\d+)', next(tmp_path.glob("narrow/trials/*")).read_text())
    assert 1 < max(map(int, lanes)) < 16
    assert [x["loss"] for x in narrow.trials] == pytest.approx([x["loss"] for x in wide.trials])

    ran, more = [], grid | {"new": optax.sgd(0.1)}
    with like_a_gpu(memory=2**20), pytest.raises(MemoryError, match="One run") as raised:
        short_study(
            deep_network(), more, tuning_seeds=8, folder=tmp_path / "wide", callback=ran.append
        )
    assert (ran, "num_runs" in str(raised.value)) == ([], False)


def near_the_mean(x):
    return jnp.linalg.norm(x - 1) < 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"max_steps": 45, "stop": near_the_mean},
        {"max_sfo_calls": 77, "metrics": jnp.sum, "record_every": 3},
        {"max_steps": 50, "metrics": jnp.sum, "record_every": 19, "stop": near_the_mean},
        {"max_steps": 40, "output": sqnjax.RandomIterate(num_candidates=3, num_samples=2)},
    ],
)
def test_blocks_of_masked_steps_give_the_runs_of_a_cpu(options):
    def runs():
        return sqnjax.run(noisy_mean(), sqnjax.scbb(0.1), key=KEY, num_runs=5, **options)

    with like_a_gpu():
        found = runs()
    assert_close(found, runs())


@pytest.mark.parametrize("num_runs", [1, 6])
def test_and_the_trainings_too_when_some_diverge_or_pause(num_runs):
    def fragile(w, state, batch, key):
        return jnp.where(jax.random.uniform(key) < 0.02, jnp.nan, squares(w, batch)), state + 1

    task = regression(init=lambda key: (jnp.zeros(3), 0), loss=fragile, record_every=18)
    expected = train(task, optax.adam(0.1), key=KEY, num_runs=num_runs)
    with like_a_gpu():
        paused = train(task, optax.adam(0.1), key=KEY, num_runs=num_runs, until=7)
        assert_close(train(task, optax.adam(0.1), resume=paused), expected)
    assert num_runs == 1 or set(expected.status.tolist()) == {Status.DIVERGED, Status.OUT_OF_BUDGET}


def lowered_for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))


def steps_between_waits(lowered):
    """The least number of a loss's `tanh` that run for each predicate that the host has to read."""
    from jaxlib.mlir import ir

    module = lowered.compiler_ir()
    functions = {each.sym_name.value: each for each in module.body}
    between = []

    def count(operation):
        operation = operation.operation
        if operation.name == "func.call":
            return count(functions[ir.FlatSymbolRefAttr(operation.attributes["callee"]).value])
        inner = sum(count(x) for region in operation.regions for block in region for x in block)
        if operation.name != "stablehlo.while":
            return inner + (operation.name == "stablehlo.tanh")
        # A `scan` only compares its counter with a constant, and XLA then knows the trips.
        condition = [each.operation for each in operation.regions[0].blocks[0]]
        if [each.name for each in condition] == [
            f"stablehlo.{x}" for x in ("constant", "compare", "return")
        ]:
            return inner * int(np.array(condition[0].attributes["value"]))
        between.extend([inner] * (inner > 0))
        return 0

    count(functions["main"])
    return min(between)


@pytest.mark.parametrize("record_every", [1, 5, 100])
def test_a_gpu_waits_for_no_predicate_at_each_step(record_every):
    def loss(w, state, batch, key):
        return jnp.tanh(squares(w, batch)), state

    def program():
        task = regression(loss=loss, steps=1000, record_every=record_every)
        return train(task, optax.adam(0.1), key=KEY, num_runs=4)

    assert steps_between_waits(lowered_for_cuda(program)) >= 15
    assert steps_between_waits(jax.jit(program).lower()) == 1  # as on a CPU, where it costs nothing


def test_kadamw_has_two_predicates_on_a_gpu_and_its_large_products_follow_the_precision():
    shapes = [(50257, 768), (1024, 768), *[(768, 2304), (768, 768), (768, 3072), (3072, 768)] * 12]
    gpt2, tx = [jax.ShapeDtypeStruct(each, "float32") for each in shapes], sqnjax.kadamw(0.1)
    texts = {}
    for precision in "tensorfloat32", "highest":
        with jax.default_matmul_precision(precision):
            texts[precision] = lowered_for_cuda(
                tx.update, gpt2, jax.eval_shape(tx.init, gpt2), gpt2
            ).as_text()
    text = texts["tensorfloat32"]
    # A `scan` only compares its counter with a constant, and XLA then knows the trips.
    scans = re.findall(r"cond \{\s+%\w+ = stablehlo.constant.*\n.*stablehlo.compare", text)
    assert text.count("stablehlo.while") - len(scans) == 2
    # Each of three choices by platform is at most two cases on a constant, which cost nothing.
    assert text.count("stablehlo.case") <= 3 * 2
    products = [line for line in text.splitlines() if "dot_general" in line]
    whole_sides = [x for x in products if re.search(r"x768x768xf32>, tensor<\d+x768x3072x", x)]
    assert whole_sides
    assert not any("HIGHEST" in each for each in whole_sides)
    assert all("HIGHEST" in x for x in texts["highest"].splitlines() if "dot_general" in x)


def test_each_trial_names_its_device():
    (device,) = {each["device"] for each in short_study(regression(), {"sgd": SGD}).trials}
    assert device == sqnjax.storage._provenance.describe_machine()["hardware"]["processor"]
