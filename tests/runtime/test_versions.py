"""A plain call sees the loss as it is now, and compiles nothing if that has not changed."""

import gc
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from sqnjax import minimize

TARGET = 1.0
ARRAY, SETTINGS = np.ones(2000), {"nested": types.SimpleNamespace(target=1.0)}


def by_global(w, *_):
    return (w - TARGET) ** 2


class Callable:
    target = jnp.array(1.0)

    def __call__(self, w):
        return (w - self.target) ** 2


def through_a_callback(w):
    now = TARGET
    return (w - jax.pure_callback(lambda: np.float64(now), jax.ShapeDtypeStruct((), float))) ** 2


OBJECT = Callable()
CHANGES = {
    "global": (by_global, lambda to: globals().update(TARGET=to)),
    "array": (lambda w: (w - jnp.asarray(ARRAY)[1000]) ** 2, lambda to: ARRAY.put(1000, to)),
    "attribute": (OBJECT, lambda to: setattr(OBJECT, "target", jnp.array(to))),
    "nested": (
        lambda w: (
            jax.lax.scan(lambda c, _: (c - SETTINGS["nested"].target, None), w, length=1)[0] ** 2
        ),
        lambda to: setattr(SETTINGS["nested"], "target", to),
    ),
    "callback": (through_a_callback, lambda to: globals().update(TARGET=to)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_minimize(name, compilations):
    loss, change = CHANGES[name]
    for target in 1.0, 1.0 + 1e-9:
        change(target)
        assert minimize(loss, 0.0).params == pytest.approx(target, rel=1e-14)
    compilations.clear()
    minimize(loss, 0.5)
    assert compilations == []


def test_the_other_calls(key, monkeypatch):
    def noisy(w, batch):
        return jnp.mean((w - TARGET * batch) ** 2)

    problem = sqnjax.Problem(init=lambda key: 0.0, sample=lambda key, n: jnp.ones(n), loss=noisy)
    tx, rows = optax.sgd(0.5), np.array([-1.0, 1.0] * 50)
    for target in 1.0, 3.0:
        monkeypatch.setitem(globals(), "TARGET", target)
        runs = sqnjax.run(problem, tx, key=key, max_steps=1)
        assert (runs.params[0], runs.summary(by_global).mean) == (target, 0)
        fit = sqnjax.minimize_expectation(problem, key=key, max_sfo_calls=100)
        assert fit.params == pytest.approx(target)
        assert sqnjax.standard_errors(noisy, 0.0, rows) == pytest.approx(target / 10)


def test_a_problem_has_its_own_copy_of_the_data(key):
    room = np.ones(1000)
    data = room[-room.ctypes.data % 64 // 8 :][:800]  # aligned, so that JAX would not copy it
    problem = sqnjax.problems.finite_sum(lambda w, y: jnp.mean((w - y) ** 2), 0.0, data)
    data[:] = 5
    assert (problem.sample(key, 9) == 1).all()


@pytest.mark.parametrize("call", [minimize, sqnjax.standard_errors])
def test_no_copy_of_the_data_outlives_a_call(call):
    gc.disable()
    try:
        call(lambda w, y: jnp.mean((w - y) ** 2), 2160.0, np.arange(4321.0))
        assert [x for x in jax.live_arrays() if x.shape == (4321,)] == []
    finally:
        gc.enable()


def with_rule(kind, slope):
    """The identity, whose derivative is said to be `slope["now"]`."""
    if kind == "jvp":
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], slope["now"] * dx[0]))
    else:
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, g: (slope["now"] * g,))
    return function


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_changed_rule_for_a_derivative_is_seen(kind, key, compilations):
    slope, tx = {}, optax.sgd(0.1)
    scaled = with_rule(kind, slope)
    problem = sqnjax.Problem(
        init=lambda key: 1.0, sample=lambda key, n: None, loss=lambda x, _: scaled(x)
    )

    def loss(w):
        return (w - 1) ** 2 / 2 + scaled(w) - jax.lax.stop_gradient(w)

    for slope["now"] in 1.0, 2.0, 2.0:
        compilations.clear()
        assert sqnjax.run(problem, tx, key=key, max_steps=1).params[0] == pytest.approx(
            1 - 0.1 * slope["now"]
        )
        assert minimize(loss, 1.0, max_epochs=1).gradient_norm == slope["now"]
    assert compilations == []


def test_a_callback_compiles_once_and_never_writes_to_an_earlier_list(key, compilations):
    def loss(x, _):
        seen = log
        jax.debug.callback(lambda value: seen.append(value), x)
        return x**2

    problem, tx = (
        sqnjax.Problem(init=lambda key: 1.0, sample=lambda key, n: None, loss=loss),
        optax.sgd(0.1),
    )
    first, second = [], []
    for log in first, second, second:
        log.clear(), first.clear(), compilations.clear()
        sqnjax.run(problem, tx, key=key, max_steps=2)
        jax.effects_barrier()
        assert len(log) == 2
    assert compilations == []


def test_a_rule_may_close_over_the_batch():
    def loss(w, y):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], (1 + 0 * y) * dx[0]))
        return jnp.mean((same(w + 0 * y) - y) ** 2)

    assert minimize(loss, 0.0, np.array([1.0, 3.0])).params == pytest.approx(2)
