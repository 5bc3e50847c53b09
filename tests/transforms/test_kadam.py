"""The rule of `kadamw`, the size of its state, and how it is split over devices."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import AxisType

import sqnjax
from sqnjax.core._trees import nbytes, size
from sqnjax.curvature._kronecker import whitening
from sqnjax.transforms import _kadam_rule
from tests import reference
from tests.curvature.real_shapes import MODELS
from tests.support import all_finite
from tests.transforms.test_kronecker import correlated, directions_of, extreme_gradients

SCALING = sqnjax.scale_by_kadam()
directions = jax.jit(lambda gradients: directions_of(SCALING, gradients))


def steady(seed, steps, m, n):
    gradients = correlated(seed, steps, m, n)
    return gradients / np.linalg.norm(gradients, axis=(1, 2), keepdims=True)


def test_each_matrix_follows_the_literal_rule_however_it_is_stacked_or_padded():
    shapes = [
        (4, 5),
        (5, 4),
        (2, 20),
        (3, 30),
        *((m, m + extra) for m in (5, 6, 7, 8) for extra in (1, 2, 3)),
    ]
    gradients = [steady(seed, 70, *shape) for seed, shape in enumerate(shapes)]
    found, state = directions(gradients)
    assert len(state.factors) == 6
    for leaf, g in zip(found, gradients, strict=True):
        wide = (lambda x: x.mT) if g.shape[1] > g.shape[2] else (lambda x: x)
        np.testing.assert_allclose(wide(leaf), reference.kadam(wide(g)), atol=1e-6)


@given(extreme_gradients())
def test_no_finite_gradient_makes_a_nan_or_a_long_step(gradients):
    found, state = directions({"w": gradients, "thin": np.tile(gradients[:, :2], 4)})
    assert all_finite((found, state))
    lengths = {name: np.sqrt(np.mean(x**2, axis=(1, 2))).max() for name, x in found.items()}
    assert lengths["w"] < 0.2501
    assert lengths["thin"] < 1.0001


@pytest.mark.parametrize("spread", [1, 1e2, 1e4])
def test_an_inverse_root_whitens_to_within_a_third_in_float32(spread):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(32, 32)))[0]
    matrix = basis * np.append(1, np.geomspace(0.1, 1, 31) / spread**0.75) @ basis.T
    root = np.float64(whitening.inverse_root(jnp.float32(matrix[None]))[0])
    sizes = np.linalg.eigvalsh(root @ matrix @ root.T) ** 0.5
    assert sizes.max() < 2 * sizes.min()


def test_rows_that_have_no_gradient_do_not_lengthen_the_others_steps():
    gradients = np.float32(steady(0, 24, 4, 5)) * (np.arange(4) < 1)[:, None]
    found = directions({"w": gradients, "thin": np.tile(gradients[:, :2], 4)})[0]["w"]
    np.testing.assert_allclose(np.sqrt(np.mean(found[:, 0] ** 2, axis=1)), 0.25, rtol=1e-4)


def test_an_infinite_gradient_is_no_silent_step():
    gradients = np.float32(steady(0, 24, 4, 5))
    gradients[3, 0, 0] = np.inf
    assert np.isnan(
        directions({"w": gradients, "thin": np.tile(gradients[:, :2], 4)})[0]["w"][3]
    ).all()


def over_adamws(params, measure=size):
    ours, theirs = (jax.eval_shape(tx(0.1).init, params) for tx in (sqnjax.kadamw, optax.adamw))
    watch = ours[0].watch
    assert size(watch) <= 1031 * len(watch.offset)
    return (measure(ours) - measure(watch)) / measure(theirs)


SIDES = st.sampled_from([1, 2, 3, 7, 8, 9, 12, 16, 31, 32, 64, 65, 128, 512, 768, 1024, 1025])
SHAPES = st.lists(SIDES, max_size=4).filter(lambda shape: math.prod(shape) < 10**7)


@settings(max_examples=60)
@given(st.lists(SHAPES, min_size=1, max_size=12))
def test_no_shape_gets_a_state_over_ten_times_adamws(shapes):
    params = [jax.ShapeDtypeStruct(tuple(each), "float32") for each in shapes]
    assert max(over_adamws(params), over_adamws(params[:1]), over_adamws(params, nbytes)) <= 10


@pytest.mark.parametrize(
    "shape", [(32, 32, 3, 768), (31, 31, 1, 512), (31, 1, 512), (768, 12, 3, 64), (2, 16)]
)
def test_nor_do_these_layers(shape):
    assert over_adamws(jax.ShapeDtypeStruct(shape, "float32")) <= 10


@pytest.mark.parametrize("layout", ["flax", "pytorch", "scan"])
@pytest.mark.parametrize("name", MODELS)
def test_real_models_are_read_rightly_and_stay_within_three_times(name, layout):
    params, expected = MODELS[name](layout)
    stacking = _kadam_rule.stacking(params, None, None)
    for (path, _), found, wanted in zip(
        jax.tree.leaves_with_path(params), stacking.sizes, expected, strict=True
    ):
        assert (found[1:] if found[1] > 1 else None) == wanted, jax.tree_util.keystr(path)
    assert max(over_adamws(params), over_adamws(params, nbytes)) <= 3


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("spec", [jax.P("x"), jax.P(None, "x"), jax.P()])
def test_each_device_holds_and_updates_only_its_share(kind, spec):
    gradients = [steady(seed, 4, 6, 9) for seed in range(3)]
    with jax.set_mesh(jax.make_mesh((3,), ("x",), (kind,))):
        steps = [jax.device_put([g[step] for g in gradients], spec) for step in range(4)]
        update, first = jax.jit(SCALING.update), SCALING.init(steps[0])
        state, program = first, update.lower(steps[0], first).compile().as_text()
        for g in steps:
            direction, state = update(g, state)
    chex.assert_trees_all_close(direction, [reference.kadam(g)[-1] for g in gradients], atol=1e-6)
    for leaf in jax.tree.leaves((direction, state.mu, state.nu)):
        assert leaf.sharding.is_equivalent_to(steps[0][0].sharding, 2)
    for leaf in jax.tree.leaves((first.factors, state.factors)):
        assert leaf.addressable_shards[0].data.shape == (1, *leaf.shape[1:])
    assert "f64[1,9,9]" in program
    assert "f64[3,9,9]" not in program


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_with_its_roots_in_full_precision(platform):
    g = jnp.ones((2, 3, 4), jnp.bfloat16)
    traced = jax.jit(SCALING.update).trace(g, jax.eval_shape(SCALING.init, g))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert 0 < sum("HIGHEST" not in line for line in products) <= 6  # whitening and feeding
    assert not any("bf16" in line for line in products)
    assert "lapack" not in text


def test_a_large_stack_which_is_stepped_apart_follows_the_same_rule(monkeypatch):
    monkeypatch.setattr(_kadam_rule, "_LARGE_STACK", 20)
    gradients = [steady(0, 6, 4, 5), steady(1, 6, 5, 6)]
    found, _ = directions_of(SCALING, gradients)
    chex.assert_trees_all_close(found, [np.array(reference.kadam(g)) for g in gradients], atol=1e-6)
