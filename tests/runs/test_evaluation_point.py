"""Every optimizer of optax works, and is evaluated where it means to be."""

import inspect
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import sqnjax
from sqnjax import train
from sqnjax.runs._training import to_host
from tests.studies.support import KEY, X, Y, error, regression, short_study
from tests.support import noisy_mean

FREE = contrib.schedule_free_sgd(0.05, warmup_steps=3)
SAM = contrib.sam(optax.sgd(0.05), optax.chain(contrib.normalize(), optax.sgd(0.5)))
WHOLE = regression(data=None, sample=lambda key, size: (X, Y), steps=9, record_every=1)


def averaged(rate, decay):
    def follow(updates, average, params):
        return updates, optax.incremental_update(
            optax.apply_updates(params, updates), average, 1 - decay
        )

    tx = optax.chain(optax.sgd(rate), optax.GradientTransformation(lambda params: params, follow))
    return sqnjax.evaluated_at(tx, lambda params, state: state[1])


def by_hand(tx, point, wrap=lambda params: params, fast=lambda params: params):
    params = wrap(train(WHOLE, optax.sgd(0.0), key=KEY, until=0).params[0])
    state, points = tx.init(params), [fast(params)]
    for _ in range(WHOLE.steps):
        updates, state = tx.update(jax.grad(error)(fast(params)), state, params)
        params = optax.apply_updates(params, updates)
        points.append(point(params, state))
    return np.array(list(map(error, points)))


LOOKAHEAD = optax.lookahead(optax.sgd(0.1), 2, 0.5)
MEANT = {
    "schedule-free": (
        FREE,
        lambda: by_hand(FREE, lambda x, state: contrib.schedule_free_eval_params(state, x)),
    ),
    "SAM": (SAM, lambda: np.repeat(by_hand(SAM, lambda x, _: x)[::2], 2)),
    "lookahead": (
        LOOKAHEAD,
        lambda: by_hand(
            LOOKAHEAD, lambda x, _: x.slow, optax.LookaheadParams.init_synced, lambda x: x.fast
        ),
    ),
    "an average": (
        averaged(0.1, 0.8),
        lambda: by_hand(averaged(0.1, 0.8), lambda _, state: state[1]),
    ),
}


@pytest.mark.parametrize("is_chained", [False, True])
@pytest.mark.parametrize("name", MEANT)
def test_metrics_are_taken_where_the_optimizer_means(name, is_chained):
    tx, expected = MEANT[name]
    tx = optax.chain(optax.clip(1e9), tx) if is_chained else tx
    whole = train(WHOLE, tx, key=KEY, num_runs=2)
    np.testing.assert_allclose(whole.history.metrics["loss"][0], expected(), rtol=1e-9)
    paused = pickle.loads(pickle.dumps(train(WHOLE, tx, key=KEY, num_runs=2, until=3)))
    chex.assert_trees_all_equal(to_host(train(WHOLE, tx, resume=paused)), to_host(whole))


def test_only_on_the_leaves_that_it_optimizes():
    task = regression(
        lambda w, _: {"free": w["free"][0], "plain": w["plain"][0]},
        init=lambda key: ({"free": jnp.zeros(3), "plain": jnp.zeros(3)}, None),
        loss=lambda w, state, *_: (error(w["free"]) + error(w["plain"]), state),
        steps=9,
    )
    labels = {"free": "free", "plain": "plain"}
    split = train(task, optax.partition({"free": FREE, "plain": optax.sgd(0.01)}, labels), key=KEY)
    assert split.metrics["free"] == pytest.approx(train(task, FREE, key=KEY).metrics["free"])
    assert split.metrics["plain"] == split.params["plain"][0, 0]


def test_run_returns_that_point_also_when_it_stops_early():
    problem = noisy_mean()
    trained = train(sqnjax.Task.of(problem, steps=9), FREE, key=KEY, num_runs=2)
    meant = jax.vmap(contrib.schedule_free_eval_params)(trained.optimizer_state, trained.params)
    np.testing.assert_allclose(
        sqnjax.run(problem, FREE, key=KEY, num_runs=2, max_steps=9).params, meant
    )
    near = sqnjax.run(
        problem, FREE, key=KEY, num_runs=4, max_steps=999, stop=lambda x: abs(x - 1).max() < 0.3
    )
    assert abs(near.params - 1).max() < 0.3 < np.ptp(np.asarray(near.steps))


def test_a_study_tunes_the_decay_of_an_average_in_one_program(compilations):
    noisy = regression(
        data=None, sample=lambda key, size: (X, Y + jax.random.normal(key, Y.shape)), steps=200
    )
    found = short_study(noisy, {"a": (averaged, {"rate": [0.15], "decay": [0.0, 0.95]})})
    assert (found.table[0]["setting"]["decay"], compilations.count("jit(advance)")) == (0.95, 1)


def test_a_point_that_cannot_be_used_is_explained():
    hidden = optax.GradientTransformation(
        jax.jit(averaged(0.1, 0.5).init), averaged(0.1, 0.5).update
    )
    with pytest.raises(ValueError, match="around the whole optimizer"):
        train(WHOLE, hidden, key=KEY)
    with pytest.raises(TypeError, match="not like the parameters"):
        train(WHOLE, sqnjax.evaluated_at(optax.sgd(0.1), lambda x, _: x[:2]), key=KEY)


def test_the_further_gradients_of_sam_and_sophia_are_counted():
    opaque = contrib.sam(optax.sgd(0.1), optax.sgd(0.01), sync_period=3, opaque_mode=True)
    calls = [
        train(regression(steps=20), tx, key=KEY).sfo_calls[0]
        for tx in (opaque, contrib.sophia(0.05))
    ]
    assert calls == [4 * 20 * 3, 4 * (20 + 2 * 2)]


def makes_an_optimizer(function):
    if not inspect.isfunction(function) or function.__name__.startswith(("scale_by", "_")):
        return False
    names = list(inspect.signature(function).parameters)
    return "learning_rate" in names and "Transformation" in str(
        inspect.signature(function).return_annotation
    )


SGD = optax.sgd(0.01)
OTHER_ARGUMENTS = {
    "dpsgd": {"l2_norm_clip": 1.0, "noise_multiplier": 0.0, "key": 0},
    "noisy_sgd": {"key": 0},
    "schedule_free": {"base_optimizer": SGD},
}
EVERY = {
    name: lambda function=function, name=name: function(
        learning_rate=0.01, **OTHER_ARGUMENTS.get(name, {})
    )
    for module in (contrib, optax)
    for name, function in vars(module).items()
    if makes_an_optimizer(function) and not name.startswith("_")
} | {
    "lbfgs": optax.lbfgs,
    "polyak_sgd": optax.polyak_sgd,
    "cocob": contrib.cocob,
    "mechanize": lambda: contrib.mechanize(optax.sgd(1.0)),
    "reduce_on_plateau": lambda: optax.chain(SGD, contrib.reduce_on_plateau()),
    "split_real_and_imaginary": lambda: contrib.split_real_and_imaginary(SGD),
    "sam": lambda: SAM,
    "opaque sam in a chain": lambda: optax.chain(
        optax.clip(9), contrib.sam(SGD, SGD, opaque_mode=True)
    ),
    "lookahead": lambda: LOOKAHEAD,
    "MultiSteps": lambda: optax.MultiSteps(optax.polyak_sgd(), 2),
    "MultiSteps around ours": lambda: optax.MultiSteps(sqnjax.sdlbfgs(0.1), 2),
    "a link that reads lookahead's parameters": lambda: optax.chain(
        optax.add_decayed_weights(0.1), LOOKAHEAD
    ),
}
CURES = {
    "dpsgd": "each example's gradient",
    "MultiSteps around ours": "sqnjax.multi_steps",
    "a link that reads lookahead's parameters": "around the whole chain",
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", EVERY)
def test_every_optimizer_of_optax_trains_or_names_the_cure(name):
    task = regression(
        lambda w, _: {"loss": error(w.sum(1))},
        init=lambda key: (jnp.full((3, 2), 0.1), None),
        loss=lambda w, state, *_: (error(w.sum(1)), state),
        steps=12,
    )
    if name in CURES:
        with pytest.raises((ValueError, TypeError), match=CURES[name]):
            train(task, EVERY[name](), key=KEY)
    else:
        losses = train(task, EVERY[name](), key=KEY).history.metrics["loss"][0]
        assert losses[-1] < losses[0]


def test_the_walk_is_complete_and_the_cure_for_dpsgd_works():
    assert len(EVERY) > 50
    problem = sqnjax.Problem(
        init=lambda key: jnp.zeros(3),
        sample=lambda key, size: 1 + jax.random.normal(key, (size, 3)),
        gradient=jax.vmap(jax.grad(lambda x, z: jnp.sum((x - z) ** 2)), (None, 0)),
    )
    runs = sqnjax.run(
        problem, contrib.dpsgd(0.1, 9.0, 0.0, 0), key=KEY, batch_size=64, max_steps=99
    )
    np.testing.assert_allclose(runs.params, 1, atol=0.2)
