"""What every optimizer promises, whatever its curvature."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import sqnjax
from tests import support
from tests.support import SEARCHES, STRUCTURED, bowl, case, descend, step

EVERY_OPTIMIZER = support.EVERY_OPTIMIZER | support.KRONECKER_LBFGS | support.WITHOUT_PAIRS
EVERY_OPTIMIZER |= support.SELF_TUNING
# Adam's link keeps half-precision averages, and has one second moment for a complex number.
WITHOUT_ADAM = EVERY_OPTIMIZER | {"scale_by_secant_rate": lambda _: sqnjax.scale_by_secant_rate(40)}
every_optimizer = pytest.mark.parametrize("name", EVERY_OPTIMIZER)
# The structured matrix is a second implementation of dense BFGS, so it has the contract to itself.
every_state = pytest.mark.parametrize(
    ("name", "n"), [*((name, 3) for name in EVERY_OPTIMIZER), ("sdbfgs", STRUCTURED)]
)


families_first = pytest.mark.parametrize("name", [case(name) for name in EVERY_OPTIMIZER])
families_first_by_state = pytest.mark.parametrize(
    ("name", "n"), [*(case(name, 3) for name in EVERY_OPTIMIZER), ("sdbfgs", STRUCTURED)]
)


def awkward_params(n=3):
    return {
        "w": jnp.zeros((n, 1)),
        "matrix": jnp.array([[0.0, 0.5], [2.0, 0.25]]),
        "scalar": jnp.array(2.0),
        "empty": jnp.zeros((0, 2)),
        "no": None,
    }


def steps_to_converge(name):
    return support.SELF_TUNED_STEPS if name in support.SELF_TUNING else 40


def signature(tree):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type), tree)


@families_first_by_state
def test_jit_scan_and_vmap_agree_and_converge_with_one_trace_and_donation(name, n):
    tx, steps = EVERY_OPTIMIZER[name](0.3), steps_to_converge(name)
    chex.clear_trace_counter()
    traced_once = chex.assert_max_traces(lambda *carry: step(tx, bowl, *carry, unknown=1), n=1)
    jitted = jax.jit(traced_once, donate_argnums=(0, 1))
    params = jax.tree.map(np.asarray, awkward_params(n))
    starts = jax.tree.map(lambda leaf: np.stack([leaf, leaf + 3, leaf * 0 + 1]), params)
    carry = jax.device_put((params, tx.init(params)))
    for _ in range(40):
        carry = jitted(*carry)
    paths = jax.jit(jax.vmap(lambda params: descend(tx, bowl, params, steps)[0]))(starts)
    at_step_40, ends = (
        jax.tree.map(lambda leaf, at=x: leaf[at], paths) for x in [(0, 39), np.s_[:, -1]]
    )

    assert isinstance(tx, optax.GradientTransformationExtraArgs)
    chex.assert_trees_all_close(at_step_40, carry[0], atol=1e-10)
    assert max(jax.jit(jax.vmap(bowl))(ends).tolist()) < 1e-5


@every_state
@pytest.mark.parametrize("x64", [True, False])
def test_state_and_updates_keep_their_types(name, n, x64):
    kinds = [("float32", "float32"), ("bfloat16", "bfloat16")]
    kinds += [(float, float), ("bfloat16", float)] if x64 else [("bfloat16", "float32")]
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        tx = WITHOUT_ADAM[name](sqnjax.harmonic_schedule(1, 10))
        for dtypes in kinds:
            params = [
                jax.ShapeDtypeStruct(shape, jnp.result_type(d))
                for shape, d in zip([(n, 2), ()], dtypes, strict=True)
            ]
            state = jax.eval_shape(tx.init, params)
            updates, new_state = jax.eval_shape(
                lambda params, state: tx.update(params, state, params, value_fn=bowl), params, state
            )
            assert signature(new_state) == signature(state)
            assert signature(updates) == signature(params)
            # These of sqn's numbers only set a scale, and have 16 bits to save memory.
            state = state._replace(largest=None) if name == "sqn" else state
            floats = {
                leaf.dtype
                for leaf in jax.tree.leaves(state.curvature if name in SEARCHES else state)
                if jnp.issubdtype(leaf.dtype, jnp.floating)
            }
            assert floats == {jnp.result_type("float32", *params)}


@every_optimizer
def test_bfloat16_converges(name):
    path, _ = descend(
        EVERY_OPTIMIZER[name](0.3), bowl, jnp.zeros(4, jnp.bfloat16), steps_to_converge(name)
    )
    assert bowl(path[-1]) < 1e-2


@every_optimizer
def test_init_takes_abstract_values_and_empty_trees(name):
    tx = EVERY_OPTIMIZER[name](0.3)
    abstract = tx.init({"w": jax.ShapeDtypeStruct((3,), jnp.float32)})
    chex.assert_trees_all_equal_shapes_and_dtypes(
        abstract, tx.init({"w": jnp.ones(3, jnp.float32)})
    )
    assert tx.update({}, tx.init({}), {}, value_fn=bowl)[0] == {}


@families_first
def test_complex_leaves_equal_their_real_split(name):
    def split_loss(parts):
        return bowl(parts) + 0.3 * jnp.sum(parts[0] * parts[1][::-1])

    z, tx = jnp.array([1 + 2j, -1j, 0.5]), WITHOUT_ADAM[name](0.3)
    path, _ = descend(tx, lambda z: split_loss([z.real, z.imag]), z, 8)
    if name in [*support.KRONECKER_LBFGS, "sqn"]:  # these see the parts as a last axis
        parts, _ = descend(tx, lambda x: split_loss([*x.T]), jnp.stack([z.real, z.imag], -1), 8)
        real, imaginary = np.moveaxis(parts, -1, 0)
    elif name in support.SELF_TUNING:  # it has one rate for each leaf
        parts, _ = descend(tx, lambda x: split_loss([x[:3], x[3:]]), jnp.r_[z.real, z.imag], 8)
        real, imaginary = np.split(parts, 2, axis=1)
    else:
        (real, imaginary), _ = descend(tx, split_loss, [z.real, z.imag], 8)
    np.testing.assert_allclose(path, real + 1j * imaginary, atol=1e-10)


@families_first
def test_sharded_params_keep_their_sharding(name):
    sharding = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    tx, params = EVERY_OPTIMIZER[name](0.3), jax.device_put(jnp.zeros((6, 2)), sharding)
    jitted, carry = jax.jit(lambda *carry: step(tx, bowl, *carry)), (params, tx.init(params))
    for _ in range(5):
        carry = jitted(*carry)
    assert carry[0].sharding.is_equivalent_to(sharding, 2)
    if "lbfgs" in name:
        stacks = [leaf for leaf in jax.tree.leaves((carry[1], tx.init(params))) if leaf.ndim == 3]
        assert [leaf.addressable_shards[0].data.shape for leaf in stacks] == [(3, 2, 2)] * 4


@families_first_by_state
def test_a_checkpoint_in_mid_cycle_resumes_bit_for_bit(name, n, tmp_path):
    tx, params = EVERY_OPTIMIZER[name](0.1), {"w": jnp.zeros(n)}
    jitted, carry = jax.jit(lambda *carry: step(tx, bowl, *carry)), (params, tx.init(params))
    for _ in range(5):
        carry = jitted(*carry)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", carry)
        checkpointer.wait_until_finished()
        resumed = checkpointer.restore(tmp_path / "saved", (params, tx.init(params)))
    resumed = jax.device_get(resumed)
    for _ in range(40):
        carry, resumed = jitted(*carry), jitted(*resumed)
    chex.assert_trees_all_equal(resumed, carry)


# `optax.chain` makes a closure, and so do the factories here that need a schedule.
PICKLED = {name: getattr(sqnjax, name) for name in [*support.ALIASES, "sqn", "kadamw", "kronecker"]}
PICKLED |= {x: lambda _, x=x: getattr(sqnjax, x)() for x in support.OPTIMIZERS if "scale_by" in x}
PICKLED |= SEARCHES | support.KRONECKER_LBFGS | {"tuning_free": support.SELF_TUNING["tuning_free"]}
PICKLED["scaled_lbfgs"] = lambda rate: sqnjax.quasi_newton(sqnjax.curvature.scaled_lbfgs(), rate)


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_optimizer_computes_the_same(name):
    tx, x = PICKLED[name](0.1), jnp.zeros((2, 3))
    original, copy = (
        str(jax.make_jaxpr(lambda x, own=each: step(own, bowl, x, own.init(x)))(x))
        for each in (tx, pickle.loads(pickle.dumps(tx)))
    )
    assert original == copy


@pytest.mark.parametrize("name", [*support.EVERY_OPTIMIZER, "scale_by_secant_rate"])
def test_misuse_is_explained(name):
    tx, x = EVERY_OPTIMIZER[name](0.1), jnp.ones(2)
    call = r"(?s)tx.update\(grads, state, params, value_fn=value_fn"
    with pytest.raises(ValueError, match="(?s)needs `params`.*" + call[4:]):
        tx.update(x, tx.init(x))
    with pytest.raises(ValueError, match="(?s)needs `value_fn`.*" + call[4:]):
        tx.update(x, tx.init(x), x)
    with pytest.raises(TypeError, match=r"params\['steps'\] has dtype int.*Cast it"):
        tx.init({"w": x, "steps": jnp.array(3)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sqnjax.sdbfgs(0.1, delta=0), "delta is 0.*above 0"),
        (lambda: sqnjax.res(0.1, delta=-1), "delta is -1.*above 0"),
        (lambda: sqnjax.scale_by_sdlbfgs(delta=float("nan")), "delta is nan"),
        (lambda: sqnjax.sdbfgs(-0.1), "learning_rate is -0.1"),
        (lambda: sqnjax.sdbfgs(0.1, zeta="small"), "zeta must be a single number"),
        (lambda: sqnjax.sdbfgs(0.1, initial_curvature=[[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: sqnjax.sdbfgs(0.1, initial_curvature=[[1, 1], [0, 1]]), "not symmetric"),
        (lambda: sqnjax.sdbfgs(0.1, initial_curvature=[1, 2]).init(jnp.ones(3)), "there are 3"),
        (lambda: sqnjax.scbb(0.1, lambda_min=2, lambda_max=1), "must be below.*Swap"),
        (lambda: sqnjax.scbb(0.1, variant="medium"), "'long'.*'short'"),
        (lambda: sqnjax.scbb(0.1, cycle_length=0), "cycle_length is 0"),
        (lambda: sqnjax.sdlbfgs(0.1, memory_size=2.5), "memory_size must be a whole number"),
        (lambda: sqnjax.sdlbfgs(0.1, pairs=5), r"Pairs\(every=5\)"),
        (lambda: sqnjax.Pairs(average=True), "needs `every`"),
        (lambda: sqnjax.harmonic_schedule(1, -5), "b is -5"),
    ],
)
def test_bad_hyperparameters_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
