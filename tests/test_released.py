"""Programs and files from every release keep working."""

import functools
import inspect
import json
import pickle
import re
import shutil
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import serialization

import sqnjax
from tests.runs import test_train
from tests.studies.support import sgd, small_study
from tests.support import (
    EVERY_OPTIMIZER,
    KRONECKER_LBFGS,
    SELF_TUNING,
    STRUCTURED,
    WITHOUT_PAIRS,
    bowl,
    descend,
)

RELEASED = Path(__file__).parent / "released"
INTERFACE = (RELEASED / "interface.txt").read_text().splitlines()
CHANGED_DEFAULTS = {
    ("sqnjax.minimize", "max_epochs"),  # It was raised, so that a fit finishes.
    ("sqnjax.Study.reporting", "maximize"),  # It follows the study's own direction.
}


def with_svrg(rate):
    return optax.chain(
        sqnjax.svrg(lambda x, _: bowl(x), np.zeros(2), snapshot_every=4), sqnjax.sdlbfgs(rate)
    )


def with_residuals(rate):
    tx = sqnjax.gauss_newton()
    update = functools.partial(tx.update, residual_fn=lambda x: jnp.exp(x) - 30)
    return optax.GradientTransformationExtraArgs(tx.init, update)


NOT_YET_RELEASED = {"sqn"}  # A state gets its fixture at its first release.
CHECKPOINTS = {x: (each, 3) for x, each in EVERY_OPTIMIZER.items() if x not in NOT_YET_RELEASED} | {
    "scaled_lbfgs": (
        lambda rate: sqnjax.quasi_newton(sqnjax.curvature.scaled_lbfgs(memory_size=3), rate),
        3,
    ),
    "sdbfgs_structured": (sqnjax.sdbfgs, STRUCTURED),
    "sdbfgs_structured_diagonal": (
        lambda rate: sqnjax.sdbfgs(rate, initial_curvature=np.full(STRUCTURED, 2)),
        STRUCTURED,
    ),
    "ssbroyden_deferred": (EVERY_OPTIMIZER["ssbroyden"], 1001),
    **{name: (factory, (2, 3)) for name, factory in (WITHOUT_PAIRS | KRONECKER_LBFGS).items()},
    **{name: (factory, (2, 3)) for name, factory in SELF_TUNING.items()},
    "tuning_free_without_pairs": (lambda rate: sqnjax.tuning_free(20, pairs=False), (2, 3)),
    "kadamw_thin": (WITHOUT_PAIRS["kadamw"], (2, 20)),
    "gauss_newton": (with_residuals, 3),
    "svrg": (with_svrg, 3),
    "multi_steps": (lambda rate: sqnjax.multi_steps(sqnjax.scbb(rate), 2), 3),
}


def fresh(name):
    """The optimizer, and its parameters and state."""
    factory, n = CHECKPOINTS[name]
    tx, params = factory(0.05), jnp.zeros(n)
    return tx, (params, tx.init(params))


def by_path(name, tree):
    return {
        name + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)
    }


def released_checkpoint(name):
    """The saved leaves by their paths, and the parameters that five more steps reached."""
    stored = {}
    for path in RELEASED.glob("checkpoints-1*.npz"):
        with np.load(path) as file:
            stored |= {key: file[key] for key in file if key.partition("[")[0] == name}
    return stored, stored.pop(name)


def as_released(name, template, saved):
    """The tree that unpickling would give, in which the fields that came later are `None`."""

    def is_later(path, node):
        prefix = name + jax.tree_util.keystr(path)
        return bool(path) and not any(each.startswith(prefix) for each in saved)

    def leaf(path, node):
        return saved.get(name + jax.tree_util.keystr(path), None if jax.tree.leaves(node) else node)

    return jax.tree.map_with_path(leaf, template, is_leaf=is_later, is_leaf_takes_path=True)


def through_orbax(tree, folder):
    with orbax.checkpoint.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", tree)
        return checkpointer.restore(folder / "state")


STORES = {
    "pickle": lambda tree, _: pickle.loads(pickle.dumps(tree)),
    "flax": lambda tree, _: serialization.msgpack_restore(serialization.to_bytes(tree)),
    "orbax": through_orbax,
}
# Their ceiling and warm-up have changed since, so their next steps have too.
NEW_RULES = {"tuning_free", "tuning_free_without_pairs", "scale_by_secant_rate"}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_released_checkpoint_opens_whole_and_resumes(name):
    (tx, template), (saved, expected) = fresh(name), released_checkpoint(name)
    params, state = sqnjax.migrate(as_released(name, template, saved), template)
    found = by_path(name, (params, state))
    for path, leaf in saved.items():
        np.testing.assert_array_equal(found[path], leaf, strict=True)
    end = descend(tx, bowl, params, 5, state)[0][-1]
    if name in NEW_RULES:
        assert bowl(end) < bowl(params)
    else:
        np.testing.assert_allclose(end, expected, atol=1e-10)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("name", ["kadamw", "tuning_free", "sdlbfgs", "ssbroyden", "multi_steps"])
def test_a_released_state_migrates_from_each_store_and_only_once(name, store, tmp_path):
    tx, template = fresh(name)
    old = as_released(name, template, released_checkpoint(name)[0])
    migrated = sqnjax.migrate(STORES[store](old, tmp_path), template)
    chex.assert_trees_all_equal(migrated, sqnjax.migrate(old, template))
    later = descend(tx, bowl, migrated[0], 3, migrated[1])[1]
    chex.assert_trees_all_equal(sqnjax.migrate(later, template[1]), later)
    with pytest.raises(ValueError, match=r"earlier release.*sqnjax\.migrate"):
        descend(tx, bowl, old[0], 1, old[1])


def test_a_migrated_tuning_free_keeps_its_rates():
    tx, template = fresh("tuning_free")
    old = as_released("tuning_free", template, released_checkpoint("tuning_free")[0])
    params, state = sqnjax.migrate(old, template)
    after = descend(tx, bowl, params, 1, state)[1]
    assert after[-1].last_waking == 0
    assert after[-1].secant_rates >= old[1][-1].secant_rates


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (lambda: sqnjax.sdlbfgs(0.1).init(jnp.zeros(4)), r"float64\[.*4\] where"),
        (lambda: sqnjax.sdlbfgs(0.1).init(jnp.zeros(3, "float32")), "float32"),
        (lambda: optax.adam(0.1).init(jnp.zeros(3)), "has nothing where"),
        (lambda: sqnjax.sdlbfgs(0.1).init(jnp.zeros(3))._asdict() | {"more": 1.0}, "At more,"),
    ],
)
def test_migrate_refuses_a_state_that_it_could_not_keep_whole(saved, message):
    with pytest.raises(ValueError, match=message):
        sqnjax.migrate(saved(), sqnjax.sdlbfgs(0.1).init(jnp.zeros(3)))


def test_released_pickles_open_whole():
    found = pickle.loads((RELEASED / "results-1.pickle").read_bytes())
    assert found["status"] is sqnjax.Status.STALLED
    assert isinstance(found["runs"].history, sqnjax.History)
    assert isinstance(found["state"][0], sqnjax.SvrgState)
    assert found["runs"].summary(jnp.sum).mean == pytest.approx(found["summary"].mean)
    assert "Out of budget" in repr(found["fit"])


def test_released_pickles_of_optimizers_resume_and_public_names_load():
    found = pickle.loads((RELEASED / "optimizers-1.pickle").read_bytes())
    assert found["names"] == {name: getattr(sqnjax, name) for name in found["names"]}
    for name, (tx, params, state, expected) in found["optimizers"].items():
        tx = tx or getattr(sqnjax, name)(0.05)  # This one's optimizer could not be pickled.
        state = sqnjax.migrate(state, tx.init(params))
        np.testing.assert_allclose(descend(tx, bowl, params, 5, state)[0][-1], expected, atol=1e-10)


def test_no_released_file_has_changed_and_each_has_its_checksum():
    growing = {"README.md", "interface.txt", "checksums.txt"}
    files = [x for x in RELEASED.rglob("*") if x.is_file() and x.name not in growing]
    found = {
        f"{sha256(x.read_bytes()).hexdigest()}  {x.relative_to(RELEASED).as_posix()}" for x in files
    }
    assert found == set((RELEASED / "checksums.txt").read_text().splitlines())


def test_a_released_training_resumes():
    paused, expected = pickle.loads((RELEASED / "training-1.pickle").read_bytes())
    found = sqnjax.train(test_train.TASK, test_train.SCBB, resume=paused)
    np.testing.assert_allclose(found.params, expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_a_released_training_that_orbax_saved_migrates_and_resumes(tmp_path):
    paused, expected = pickle.loads((RELEASED / "training-1.pickle").read_bytes())
    options = {"key": jax.random.key(0), "num_runs": len(paused.steps), "until": 0}
    template = sqnjax.train(test_train.TASK, test_train.SCBB, **options)
    migrated = sqnjax.migrate(through_orbax(paused, tmp_path), template)
    found = sqnjax.train(test_train.TASK, test_train.SCBB, resume=migrated)
    np.testing.assert_allclose(found.params, expected, atol=1e-10)


def test_a_released_training_with_slow_weights_resumes():
    paused, expected = pickle.loads((RELEASED / "training-1-lookahead.pickle").read_bytes())
    found = sqnjax.train(test_train.TASK, LOOKAHEAD, resume=paused)
    np.testing.assert_allclose(found.params, expected, atol=1e-10)


@pytest.mark.parametrize("name", ["benchmark", "protocol"])
def test_a_released_benchmark_or_study_with_a_budget_opens_whole_and_runs_nothing(name, tmp_path):
    folder, ran = shutil.copytree(RELEASED / f"studies-1-{name}", tmp_path / "study"), []
    table = json.loads((RELEASED / f"studies-1-{name}.json").read_text())
    assert means(sqnjax.Study.load(folder)) == table
    assert means(NEWER_STUDIES[name](folder=folder, callback=ran.append))[-1] == table[-1]
    assert ran == []


def means(study):
    return [[row["optimizer"], row["seeds"], row["mean"]] for row in study.table]


def test_a_released_study_opens_whole_and_runs_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(sqnjax, "__version__", "a later one")
    folder, ran = shutil.copytree(RELEASED / "studies-1", tmp_path / "study"), []
    pickled = pickle.loads((RELEASED / "studies-1.pickle").read_bytes())
    assert sqnjax.Study.load(folder).trials == pickled.trials
    assert released_study(folder, callback=ran.append).table == pickled.table
    assert (ran, len(pickled.trials), len(pickled.against("adam"))) == ([], 16, 1)


def released_study(folder, **options):
    optimizers = {"sgd": (sgd, {"rate": [0.1, 0.3]}), "adam": optax.adam(0.3)}
    return small_study(None, optimizers, lengths=[10], seeds=2, folder=folder, **options)


LOOKAHEAD = optax.lookahead(optax.adam(0.1), sync_period=4, slow_step_size=0.5)
NEWER_STUDIES = {
    "benchmark": functools.partial(
        sqnjax.benchmark, {"mine": optax.sgd(0.1)}, tasks=["svm"], baselines=["tuning_free"]
    ),
    "protocol": functools.partial(
        small_study,
        None,
        {"sgd": (sgd, {"rate": [0.1, 0.3]})},
        seeds=2,
        max_sfo_calls=40,
        output=sqnjax.RandomIterate(),
    ),
}


def describe(name, value):
    def call(function):
        signature = inspect.signature(function)
        bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
        return inspect.Signature(bare)

    if inspect.ismodule(value):
        return [
            line
            for member in value.__all__
            for line in describe(f"{name}.{member}", getattr(value, member))
        ]
    if not callable(value):
        return [name]
    if value is sqnjax.Status:
        return [f"{name}.{member.name} = {member.value}" for member in value]
    members = vars(value).items() if inspect.isclass(value) else ()
    public = [(member, each) for member, each in members if not member.startswith("_")]
    return [
        f"{name}{call(value)}",
        *(
            f"{name}.{member}{call(getattr(value, member))}"
            for member, each in public
            if inspect.isfunction(inspect.unwrap(each))
        ),
        *(f"{name}.{member}" for member, each in public if isinstance(each, property)),
    ]


def parse(line):
    """A line's name, and either its arguments with their defaults or else the rest of it."""
    name, rest = re.fullmatch(r"([\w.]+)(.*)", line).groups()
    if not rest.startswith("("):
        return name, rest
    return name, inspect.signature(eval(f"lambda {rest[1:-1]}: None")).parameters


def breaks(released, current):
    """The released lines that a program could no longer rely on."""
    now = dict(map(parse, current))

    def is_kept(name, old):
        new = now.get(name)
        if isinstance(old, str) or not isinstance(new, Mapping):
            return old == new
        owner = functools.reduce(getattr, name.split(".")[1:], sqnjax)
        # Programs unpack a result. A state may gain fields, which `migrate` fills.
        if hasattr(owner, "_fields") and not name.endswith("State"):
            return old == new
        positional = [each for each in old if old[each].kind < old[each].KEYWORD_ONLY]
        return (
            list(new)[: len(positional)] == positional
            and all(each in new and new[each].kind == old[each].kind for each in old)
            and all(
                old[each].default in (old[each].empty, new[each].default)
                or (name, each) in CHANGED_DEFAULTS
                for each in old
            )
            and all(new[each].default is not new[each].empty for each in new if each not in old)
        )

    return [line for line in released if not is_kept(*parse(line))]


def test_the_public_interface_keeps_the_released_one():
    assert breaks(INTERFACE, describe("sqnjax", sqnjax)) == []


def test_every_public_name_is_pinned():
    assert set(describe("sqnjax", sqnjax)) <= set(INTERFACE)


@pytest.mark.parametrize(
    ("old", "new", "is_break"),
    [
        ("run(a, *, b)", "run(a, c=1, *, b=2, d=3)", False),
        ("run(a, b)", "run(b, a)", True),
        ("run(a, b)", "run(a, *, b)", True),
        ("run(a, *, b=1)", "run(a)", True),
        ("run(a, *, b=1)", "run(a, *, b=2)", True),
        ("run(a, *, b=1)", "run(a, *, b)", True),
        ("run(a)", "run(a, *, b)", True),
        ("run(a)", "compare(a)", True),
        ("Fit(a)", "Fit(a, b=None)", True),
        ("Status.STALLED = 3", "Status.STALLED = 4", True),
    ],
)
def test_additions_pass_and_breaks_are_caught(old, new, is_break):
    assert bool(breaks([f"sqnjax.{old}"], [f"sqnjax.{new}"])) == is_break
