"""Estimates of what each method's steps cost, by which `minimize` chooses among the methods.

The unit is an operation on one number, about a nanosecond on a CPU. Costs are counted and never
timed, so that a fit takes the same steps on every machine.
"""

from sqnjax.fitting.objective import OnRows
from sqnjax.steps._round_settings import Rounds

_READS_PER_PAIR = 4  # A limited-memory product reads a vector this many times for each pair.
_LEAST_PAIRS, _MOST_PAIRS = 10, 50
_STEP = 2e4  # This is the bookkeeping of one compiled step.
_DENSE_STEPS = 1e8  # This is the overhead of a typical dense fit, which Python drives.
# If a pass costs less, steps in one compiled program beat threads that Python drives.
_WORTH_THREADS = 5e6
# A chunk needs this much work for each parameter, or adding up the chunks' gradients costs over a
# tenth as much.
_PER_PARAMETER = 50
_SLIGHT = 4  # A cost is slight if it is this many times smaller than another.
_LEAST_FOR_A_LOOP = 33  # With fewer parameters, compiling a loop takes longer than a dense fit.


def of_a_step(whole: OnRows) -> float:
    return whole.operations + _STEP + _READS_PER_PAIR * memory_size(whole) * whole.loss.layout.size


def memory_size(whole: OnRows) -> int:
    """Returns the number of L-BFGS pairs that adds little to the cost of a step."""
    pairs = (whole.operations + _STEP) / (_SLIGHT * _READS_PER_PAIR * whole.loss.layout.size)
    return int(min(max(pairs, _LEAST_PAIRS), _MOST_PAIRS))


def batches_pay(whole: OnRows, rounds: Rounds) -> bool:
    """Returns whether batches beat full steps. They do not if the rows are few, or sparse."""
    products = rounds.snapshot_every * rounds.memory_size * _READS_PER_PAIR * whole.loss.layout.size
    # Where Python drives each step on all the rows, those steps must win by more.
    margin = _SLIGHT if whole.operations < _WORTH_THREADS else _SLIGHT**2
    return whole.needs_python or margin * whole.operations > products


def chunk_for_steps(whole: OnRows, least: int | None) -> int | None:
    """Returns the rows in a chunk, or `None`.

    Each chunk gives a whole gradient, so it must be large.
    """
    if least is None or whole.needs_python:
        return least
    if whole.operations < _WORTH_THREADS:
        return None
    chunks = max(whole.operations / (_PER_PARAMETER * whole.loss.layout.size), 2)
    return max(least, int(whole.total / whole.rows.devices / chunks))


def passes_before_dense(whole: OnRows) -> int:
    """Returns the passes of L-BFGS that cost as much as one Hessian and its algebra."""
    size = whole.loss.layout.size
    passes = size + int((_DENSE_STEPS + size**3) / of_a_step(whole))
    return passes if whole.rows.own is None and size >= _LEAST_FOR_A_LOOP else 0
