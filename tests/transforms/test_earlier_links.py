"""In a chain, what comes earlier defines the problem."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sqnjax
from sqnjax.transforms import _earlier_links
from sqnjax.transforms._findings import Findings
from tests.support import EVERY_OPTIMIZER, SEARCHES, bowl, case, descend, families_first, last

every_optimizer = pytest.mark.parametrize("name", EVERY_OPTIMIZER)
START = {"w": jnp.array([0.5, -1.0, 2.0]), "b": jnp.array(0.25)}


def coupled(params):
    return bowl(params["w"] - params["b"]) / 2 + (params["b"] - 3) ** 2 / 2


def path_of(tx, loss, params, steps, pass_grad=True):
    def body(carry, _):
        grad = jax.grad(loss)(carry[0])
        extras = {"grad": grad} if pass_grad else {}
        updates, state = tx.update(grad, *carry[::-1], value_fn=loss, **extras)
        return (moved := optax.apply_updates(carry[0], updates), state), moved

    return jax.lax.scan(body, (params, tx.init(params)), length=steps)[1]


@every_optimizer
def test_a_frozen_leaf_stays_put_and_the_rest_is_fitted(name):
    tx = optax.chain(optax.freeze({"w": False, "b": True}), EVERY_OPTIMIZER[name](0.3))
    path = path_of(tx, coupled, START, 60, pass_grad=False)
    np.testing.assert_array_equal(path["b"], 0.25)
    np.testing.assert_allclose(path["w"][-1], 1.25, atol=1e-5)


@pytest.mark.parametrize("given", ["the same", "a copy", "none"])
@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_leaf_with_no_gradient_moves_unless_it_is_frozen(given, is_frozen):
    def loss(p):
        return p["a"] ** 2 + p["a"] * p["b"] + p["b"] ** 2

    tx = sqnjax.sdbfgs(0.1, zeta=0.0, initial_curvature=jnp.array([[2.0, 1], [1, 2]]))
    tx = optax.chain(optax.freeze({"a": False, "b": True}), tx) if is_frozen else tx
    params = {"a": jnp.array(4.0), "b": jnp.array(-1.0 if is_frozen else -2.0)}
    grad = jax.grad(loss)(params)
    extras = {"the same": {"grad": grad}, "a copy": {"grad": jax.tree.map(jnp.copy, grad)}}
    updates, state = tx.update(
        grad, tx.init(params), params, value_fn=loss, **extras.get(given, {})
    )
    assert updates["b"] == pytest.approx(0 if is_frozen else 0.2)
    assert sqnjax.diagnostics(state).extra_gradients == (3 if given == "none" else 2)


@families_first
def test_entries_frozen_in_mid_run_stop_at_once(name):
    def update(updates, count, _):
        return jnp.where(count < 5, updates, updates.at[0].set(0)), count + 1

    late = optax.GradientTransformation(lambda _: jnp.int32(0), update)

    def loss(x):
        return coupled({"b": x[0], "w": x[1:]})

    path = path_of(optax.chain(late, EVERY_OPTIMIZER[name](0.3)), loss, jnp.zeros(4), 150)
    np.testing.assert_array_equal(path[4:, 0], path[4, 0])
    np.testing.assert_allclose(path[-1, 1:], path[4, 0] + 1, atol=1e-4)


@families_first
def test_weight_decay_is_the_same_as_a_penalty_in_the_loss(name):
    def weak(p):
        return coupled(p) / 100  # so that a model without the decay would overshoot

    decay = optax.add_decayed_weights(0.3, mask={"w": True, "b": False})
    tx = EVERY_OPTIMIZER[name](0.3)
    expected = path_of(tx, lambda p: weak(p) + 0.15 * p["w"] @ p["w"], START, 12)
    found = path_of(optax.chain(decay, tx), weak, START, 12, pass_grad="byrd" in name)
    chex.assert_trees_all_close(found, expected, atol=1e-6)


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize(("factor", "sign"), [(5.0, 1), (-1.0, -1)])
def test_a_search_follows_a_scaled_loss(name, factor, sign):
    tx = optax.chain(optax.scale(factor), SEARCHES[name](None))
    end = last(path_of(tx, lambda p: sign * coupled(p), START, 20))
    chex.assert_trees_all_close(end, {"w": jnp.full(3, 4.0), "b": 3.0}, atol=1e-6)


@jax.jit
def decays_in(updates, gradient, params):
    links, _ = _earlier_links.read(updates, gradient, params, 1e-15, Findings.first(float))
    return jnp.stack(links.decay)


@given(
    seed=st.integers(0, 99),
    sizes=st.sampled_from([(4, 3), (5, 1), (1, 1, 1)]),
    clip=st.sampled_from([1.0, 0.01]),
    decay=st.sampled_from([0.0, 1e-6, 30.0]),
)
def test_decay_is_told_from_clipping_and_noise(seed, sizes, clip, decay):
    rng = np.random.default_rng(seed)
    g, x, noise = ([rng.normal(size=n) for n in sizes] for _ in range(3))
    u = [clip * a + decay * b for a, b in zip(g, x, strict=True)]
    if clip == 1 or max(sizes) > 1:  # scalars alone cannot show both
        np.testing.assert_allclose(decays_in(u, g, x), decay, rtol=1e-6, atol=1e-12)
    assert not decays_in([a + b for a, b in zip(g, noise, strict=True)], g, x).any()


BEFORE = {
    "adaptive_grad_clip": optax.adaptive_grad_clip(1.0),
    "add_noise": optax.add_noise(1e-3, 2.0, key=0),
    "apply_every": optax.apply_every(2),
    "clip": optax.clip(0.5),
    "clip_by_block_rms": optax.clip_by_block_rms(0.5),
    "clip_by_global_norm": optax.clip_by_global_norm(0.5),
    "ema": optax.ema(0.5),
    "normalize_by_update_norm": optax.normalize_by_update_norm(0.2),
    "scale_by_adadelta": optax.scale_by_adadelta(eps=1e-3),
    "scale_by_adam": optax.chain(optax.scale_by_adam(), optax.scale(0.2)),
    "scale_by_lion": optax.chain(optax.scale_by_lion(), optax.scale(0.1)),
    "scale_by_param_block_rms": optax.chain(optax.scale_by_param_block_rms(), optax.scale(0.2)),
    "scale_by_rss": optax.scale_by_rss(),
    "scale_by_sign": optax.chain(optax.scale_by_sign(), optax.scale(0.1)),
    "scale_by_trust_ratio": optax.scale_by_trust_ratio(trust_coefficient=0.03),
    "snapshot": optax.snapshot("norm", optax.tree.norm),
    "trace": optax.trace(0.5),
    "zero_nans": optax.zero_nans(),
}


# A search needs its step to be taken, and two momenta with steps of one length only oscillate.
NOT_AFTER = {("ssbroyden", "apply_every"), ("sqn", "scale_by_adam")}


def one_of(links, index):
    """The link with this index, which may be traced, so that all of them share a compilation."""

    def update(updates, states, params):
        found, states = zip(
            *(link.update(updates, s, params) for link, s in zip(links, states, strict=True)),
            strict=True,
        )
        return jax.tree.map(lambda *each: jnp.stack(each)[index], *found), states

    return optax.GradientTransformation(lambda p: tuple(link.init(p) for link in links), update)


@pytest.mark.parametrize("name", ["sdbfgs", "scbb", "scale_by_sdlbfgs", "ssbroyden", "sqn"])
def test_optaxs_links_on_either_side_still_descend(name):
    @jax.jit
    def final_loss(before, after):
        links = [optax.identity(), *BEFORE.values()]
        tx = optax.chain(one_of(links, before), EVERY_OPTIMIZER[name](0.3), one_of(links, after))
        return coupled(last(path_of(tx, coupled, START, 400)))

    for index, link in enumerate(BEFORE, start=1):
        # Under sqn's brake, a leaf that may grow by only 3% of a step is still on its way.
        share = 1 if (name, link) == ("sqn", "scale_by_trust_ratio") else 1 / 20
        assert final_loss(index, 0) < share * coupled(START), link
        if (name, link) not in NOT_AFTER:
            assert final_loss(0, index) < coupled(START) / 20, link


@pytest.mark.parametrize("name", [*map(case, EVERY_OPTIMIZER), "svrg"])
def test_a_whole_equinox_module_as_params(name):
    model = eqx.nn.MLP(2, "scalar", 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    arrays, rest = eqx.partition(model, eqx.is_array)

    def loss(model):
        return model(jnp.ones(2)) ** 2

    def traced(params_of, value_fn):
        svrg = sqnjax.svrg(lambda p, _: value_fn(p), np.zeros(2), snapshot_every=2)
        tx = svrg if name == "svrg" else EVERY_OPTIMIZER[name](0.1)

        def update(arrays):
            grads = eqx.filter_grad(loss)(eqx.combine(arrays, rest))
            return tx.update(grads, tx.init(arrays), params_of(arrays), value_fn=value_fn)

        return str(jax.make_jaxpr(update)(arrays))

    def whole(arrays):
        return eqx.combine(arrays, rest)

    assert traced(whole, loss) == traced(lambda arrays: arrays, lambda p: loss(whole(p)))


@pytest.mark.parametrize("name", ["sdbfgs", "scale_by_sdlbfgs", "ssbroyden", "sqn"])
def test_a_complex_gradient_may_be_conjugated_or_not(name):
    tx, target = EVERY_OPTIMIZER[name](0.5), jnp.array([1 + 2j, -3j])

    def loss(z):
        return jnp.abs(z - target) ** 2 @ jnp.array([1.0, 0.5])

    @jax.jit
    def step(z, state, conjugated):
        value, grad = jax.value_and_grad(loss)(z)
        updates, grad = (jnp.where(each, grad.conj(), grad) for each in conjugated)
        updates, state = tx.update(updates, state, z, value=value, grad=grad, value_fn=loss)
        return z + updates, state

    for conjugated in (True, True), (True, False), (False, True), (False, False):
        carry = jnp.zeros(2, complex), tx.init(target)
        for _ in range(80):
            carry = step(*carry, conjugated)
        np.testing.assert_allclose(carry[0], target, atol=1e-6)


@pytest.mark.parametrize("name", SEARCHES)
def test_value_and_grad_from_state_in_bfloat16(name):
    tx, loss = SEARCHES[name](None), lambda x: jnp.sum((x - 1) ** 2)

    def body(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (x + updates, state), None

    x = jnp.array([3, -2], jnp.bfloat16)
    assert loss(jax.lax.scan(body, (x, tx.init(x)), length=8)[0][0]) < 1e-3


@families_first
def test_explicit_axes_give_the_unsharded_result_and_stay_split(name):
    tx, x = EVERY_OPTIMIZER[name](0.3), jnp.linspace(-1, 0, 12).reshape(6, 2)
    tx = optax.chain(optax.add_decayed_weights(0.1), tx)

    def loss(x):
        return jnp.sum(jnp.array([0.5, 1]) * (x - 1) ** 2 + jnp.cos(x) / 4)

    expected = descend(tx, loss, x, 5)[0][-1]
    with jax.set_mesh(jax.make_mesh((3,), ("rows",), (jax.sharding.AxisType.Explicit,))):
        path, state = descend(tx, loss, jax.device_put(x, jax.P("rows")), 5)
    np.testing.assert_allclose(np.asarray(path)[-1], expected, atol=1e-10)
    for leaf in jax.tree.leaves((path, state)):
        if leaf.shape[-2:] == x.shape:
            assert leaf.addressable_shards[0].data.shape[-2:] == (2, 2)
