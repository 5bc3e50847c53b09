"""How every optimizer is tuned and trained on a network."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

import sqnjax
from experiments.harness import records
from experiments.peers.network_optimizers import OPTIMIZERS
from experiments.problems.networks import NETWORKS

TUNING_SEED, SEEDS = 0, range(1, 6)
RECORDS = 10  # along a run, on an eighth of the held-out data
_FARTHEST = 8  # doublings of the rate, past which the search gives up
_SHORTEST = 25  # steps


class Tuning(NamedTuple):
    rate: float
    setting: float


@functools.cache
def _held_out_loss(task: str, stride: int) -> Any:
    network = NETWORKS[task]()
    batch = jax.tree.map(lambda column: column[::stride], network.held_out)
    return jax.tree_util.Partial(lambda batch, params: network.problem.loss(params, batch), batch)


@dataclasses.dataclass(frozen=True)
class Entrant:
    """One optimizer on one task."""

    task: str
    optimizer: str

    @property
    def full_length(self) -> int:
        return NETWORKS[self.task]().steps

    def train(self, steps: int, tuning: Tuning, seed: int) -> sqnjax.Comparison:
        network, factory = NETWORKS[self.task](), OPTIMIZERS[self.optimizer].factory
        grid = {"rate": [tuning.rate], "steps": [float(steps)], "setting": [tuning.setting]}
        # A certain R ends the run, so that every length shares one compiled program.
        end = sqnjax.RandomIterate(np.arange(network.steps + 1) == steps)
        return sqnjax.compare(
            network.problem,
            {self.optimizer: (factory, grid)},
            metric=_held_out_loss(self.task, 1),
            key=jax.random.key(seed),
            num_runs=1,
            batch_size=network.batch_size,
            output=end,
            metrics=_held_out_loss(self.task, 8),
            record_every=network.steps // RECORDS,
        )

    def outcome(self, steps: int, tuning: Tuning, seed: int) -> dict[str, Any]:
        """The final held-out loss, which is infinite if the run diverged, and the curve to it."""

        def measure() -> dict[str, Any]:
            found = self.train(steps, tuning, seed)
            loss, curve = found.table[0]["mean"], found.runs[0].history.metrics[0, : RECORDS + 1]
            kept = [float(f"{each:.5g}") for each in curve] if steps == self.full_length else []
            return {"loss": loss if math.isfinite(loss) else math.inf, "curve": kept}

        name = f"{steps} steps, rate {tuning.rate:g}, setting {tuning.setting:g}, seed {seed}"
        file = f"networks/{self.task}_{self.optimizer.replace(', ', '_')}"
        return records.remembered(file, name, measure, peer=self.optimizer != "kronecker")

    def losses(self, steps: int, tuning: Tuning | None = None) -> np.ndarray:
        tuning = tuning or self.tuned(steps)
        return np.array([self.outcome(steps, tuning, seed)["loss"] for seed in SEEDS])

    def tuned(self, steps: int) -> Tuning:
        """By the held-out loss of a seed that is not reported. Each length has its own rate."""
        if steps < self.full_length:
            return self._best_rate(steps, self.tuned(self.full_length))
        _, rate, settings = OPTIMIZERS[self.optimizer]
        rate = self._best_rate(steps, Tuning(rate, settings[0])).rate
        return self._best_rate(steps, self._best(steps, [Tuning(rate, each) for each in settings]))

    def _best(self, steps: int, tunings: list[Tuning]) -> Tuning:
        return min(tunings, key=lambda each: self.outcome(steps, each, TUNING_SEED)["loss"])

    def _best_rate(self, steps: int, tuning: Tuning) -> Tuning:
        """Moves until both half the rate and twice the rate are worse."""
        for _ in range(_FARTHEST):
            around = [tuning._replace(rate=tuning.rate * factor) for factor in (0.5, 1, 2)]
            if (best := self._best(steps, around)) == tuning:
                return best
            tuning = best
        raise RuntimeError(f"{self} has no best rate inside its grid.")

    def steps_to(self, target: float) -> float:
        """The length of run whose median loss is `target`, or infinity if no run gets there.

        Lengths are halved until one falls short, and the last two are interpolated in logarithms.
        """
        steps, loss = self.full_length, np.median(self.losses(self.full_length))
        if loss > target:
            return math.inf
        while steps // 2 >= _SHORTEST:
            shorter = np.median(self.losses(steps // 2))
            if shorter > target:
                return steps * (steps // 2 / steps) ** (
                    np.log(target / loss) / np.log(shorter / loss)
                )
            steps, loss = steps // 2, shorter
        return steps
