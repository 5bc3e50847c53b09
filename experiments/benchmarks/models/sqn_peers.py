"""`sqn` against the other methods that use pairs, on the held-out models. A quarter of an hour."""

import jax
import scipy.linalg
import threadpoolctl

import sqnjax
from experiments.benchmarks.models import _ladders
from experiments.benchmarks.models._ladders import SQN, Entrant, Speedup, with_warm_up
from experiments.harness.publishing import publish
from experiments.peers.psgd import psgd
from experiments.peers.softserve import softserve
from sqnjax.core import _trees
from sqnjax.tasks._models._catalogue import HELD_OUT

# With more parameters, dense BFGS and frequent eigendecompositions take too long to tune.
_LARGE = 1000
# Each is tuned in its rate as `sqn` is, and in more besides.
PEERS = {
    "PSGD": Entrant(
        with_warm_up(psgd),
        0.25,
        {"pace": [0.1, 0.5], "period": [1, 5], "longest_step": [1.0, 100.0]},
        (1,),
    ),
    "SoftServe": Entrant(
        with_warm_up(softserve), 0.25, {"weight": [1.0, 1e2, 1e4, 1e6], "period": [2, 10]}, (1,)
    ),
    "`sdbfgs`": Entrant(with_warm_up(sqnjax.sdbfgs), 0.03, {"delta": [1e-3, 0.1, 10.0]}, (1,)),
    "`sdlbfgs`": Entrant(with_warm_up(sqnjax.sdlbfgs), 0.03, {"delta": [1e-3, 0.1, 10.0]}, (1,)),
}


def measure(name: str) -> dict[str, Speedup]:
    """Returns each peer's oracle calls, over those that `sqn` needs to end as well."""
    ours = _ladders.ladder(name, "sqn", SQN).values()

    def over(label: str, entrant: Entrant) -> Speedup:
        theirs = _ladders.speedup(_ladders.ladder(name, label, entrant)[1], ours)
        return Speedup(1 / theirs.value, {"≥ ": "≤ ", "≤ ": "≥ ", "": ""}[theirs.bound])

    peers = dict(PEERS)
    if _trees.size(jax.eval_shape(_ladders.model(name).init, jax.random.key(0))) > _LARGE:
        del peers["`sdbfgs`"]
        usual = peers["SoftServe"]
        peers["SoftServe"] = usual._replace(choices=usual.choices | {"period": [10]})
    found = {label: over(label, each) for label, each in peers.items()}
    own = [found.pop(x) for x in ("`sdbfgs`", "`sdlbfgs`") if x in found]
    found["`sdbfgs` or `sdlbfgs`"] = min(own)
    return found | {"the best of them": min(found.values())}


if __name__ == "__main__":
    scipy.linalg.eigh([[1.0]])  # This loads LAPACK, whose threads would fight those of XLA.
    with threadpoolctl.threadpool_limits(1):
        rows = _ladders.with_means(_ladders.on_two_cores(measure, HELD_OUT))
    publish("sqn_peers", rows, with_machine=False)
