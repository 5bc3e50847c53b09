"""Which axes are rows, columns and stacks, in the layers of real libraries."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from hypothesis import given
from hypothesis import strategies as st

from sqnjax.curvature._kronecker.axes import axes_of
from sqnjax.curvature._kronecker.stacks import Stacking

KEY = jax.random.key(0)


def of_linen(layer, *shape):
    return jax.eval_shape(layer.init, KEY, np.ones(shape))


def of_equinox(layer, *arguments, **options):
    made = eqx.filter_eval_shape(layer, *arguments, **options, key=KEY)
    return eqx.filter(made, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))


def of_nnx(layer, *arguments, **options):
    made = nnx.eval_shape(lambda: layer(*arguments, **options, rngs=nnx.Rngs(0)))
    return nnx.state(made, nnx.Param)


def attention(**options):
    return of_linen(linen.MultiHeadAttention(4, **options), 5, 32)


LAYERS = {
    "dense": (lambda: of_linen(linen.Dense(3), 5), "s rc"),
    "embedding": (lambda: of_nnx(nnx.Embed, 50_000, 8), "rc"),
    "Flax, 1-D": (lambda: of_linen(linen.Conv(8, (5,)), 9, 4), "s rrc"),
    "Flax, 2-D": (lambda: of_linen(linen.Conv(8, (3, 3)), 9, 9, 3), "s rrrc"),
    "Flax, no bias": (lambda: of_linen(linen.Conv(8, (7, 7), use_bias=False), 9, 9, 3), "rrrc"),
    "Flax, 1 × 1": (lambda: of_linen(linen.Conv(8, (1, 1), use_bias=False), 9, 9, 8), "rrrc"),
    "NNX, 3-D": (lambda: of_nnx(nnx.Conv, 4, 8, (3, 3, 3)), "s rrrrc"),
    "Equinox, 1-D": (lambda: of_equinox(eqx.nn.Conv1d, 4, 8, 5), "rcc ss"),
    "Equinox, 2-D": (lambda: of_equinox(eqx.nn.Conv2d, 3, 8, 3), "rccc sss"),
    "Equinox, no bias": (lambda: of_equinox(eqx.nn.Conv2d, 8, 8, 3, use_bias=False), "rccc"),
    "attention": (attention, "ss rcc s rrc ss rcc ss rcc"),
    "attention, no bias": (lambda: attention(use_bias=False), "rcc rrc rcc rcc"),
    "NNX attention": (lambda: of_nnx(nnx.MultiHeadAttention, 4, 32), "ss rcc s rrc ss rcc ss rcc"),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_is_inputs_by_outputs(name):
    make, expected = LAYERS[name]
    assert axes_of(make()) == expected.split()


@pytest.mark.parametrize("name", sorted(set(LAYERS) - {"embedding"}))
def test_layers_stacked_by_scan_have_their_own_factors(name):
    make, expected = LAYERS[name]
    stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((6, *x.shape), x.dtype), make())
    block = {"layer": stacked, "norm": np.ones((6, 32))}
    found = axes_of({"blocks": block, "head": np.ones((32, 3))})
    assert found == [*("s" + each for each in expected.split()), "ss", "rc"]


def test_a_user_can_say_which_axes_are_which():
    params = {"a": np.ones((2, 3, 4)), "b": [np.ones((2, 3)), np.ones((4, 5))]}
    assert axes_of(params, {"a": "rsc", "b": None}) == ["rsc", "rc", "rc"]
    assert axes_of(params, lambda _: {"a": None, "b": "ss"}) == ["src", "ss", "ss"]


@given(st.lists(st.lists(st.sampled_from([0, 1, 2, 3, 6]), max_size=5), max_size=4), st.booleans())
def test_any_tree_comes_back_from_its_stacks(shapes, is_complex):
    tree = [
        np.random.default_rng(0).normal(size=each) * (1 + 2j if is_complex else 1)
        for each in shapes
    ]

    def there_and_back(tree):
        stacking = Stacking(tree)
        stacks = stacking.stack(tree, jnp.float64)
        assert {name: each.shape for name, each in stacks.items()} == stacking.shapes
        return stacking.unstack(stacks, tree)

    for found, leaf in zip(jax.jit(there_and_back)(tree), tree, strict=True):
        np.testing.assert_array_equal(found, leaf)
