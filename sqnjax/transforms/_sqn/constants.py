"""The constants of `sqn`. `python -m experiments sqn_ablations` shows what each one is worth.

They were chosen on the development models and on the 14 tasks of the suite.
"""

from typing import NamedTuple

from sqnjax.core._types import Scalar


class Constants(NamedTuple):
    # This is Nesterov's. It averages steps rather than gradients, so that each gradient meets only
    # the P of the batches before it.
    momentum: Scalar = 0.8

    # When pairs are taken. The first steps all have one, and a dense factor adds as many steps as
    # it has rows. Then the period grows as the square of the time, up to the longest.
    first_pairs: Scalar = 50
    pairs_per_dense_row: Scalar = 1
    longest_period: Scalar = 10

    # How the factors start. The first P would move the steepest entry this far.
    first_step: Scalar = 0.01
    pairs_before_shaping: Scalar = 8  # Rows are only scaled until then, and then shaping fades in.

    # How the factors learn. The pace of scaling starts at 1, and has halved after this many pairs.
    scaling_pairs: Scalar = 7
    far_too_flat: Scalar = 0.03  # A row that responds less than this grows by the logarithm.
    kronecker_pace: Scalar = 0.3
    dense_pace: Scalar = 0.6  # A pair tells a dense factor of one direction, so it must count more.
    dense_pairs_per_row: Scalar = 8  # That pace has halved after this many pairs for each row.
    handover_pairs_per_row: Scalar = 0.3  # Factors under a dense one stop learning about then.

    # The ceiling on a usual step is this, times the entry's size, over the root of the time.
    ceiling: Scalar = 1.5
    dense_ceiling: Scalar = 7  # Here P knows the curvature better, and needs less protection.
    least_size: Scalar = 0.05  # A weight counts as at least this large, so that zeros can move.
    # Without a dense factor, no entry moves by more than this share of its size. A class that has
    # been absent for long would otherwise make a huge step when it occurs.
    largest_move: Scalar = 0.5

    # The brake. A schedule with a higher peak than this is scaled down to it.
    largest_rate: Scalar = 2
    most_bend: Scalar = 0.08  # The loss may bend by this share of the fall that P foresees.
    release: Scalar = 1.1  # The brake eases by this after each step that passes that test.

    # The drift. Its windows are shares of the run so far.
    drift_window: Scalar = 0.5
    size_window: Scalar = 0.05
    least_drift: Scalar = 0.45  # Below this ratio the rate cools, and above it the rate recovers.
    cooling: Scalar = 2
    most_drift: Scalar = 2  # Above this ratio the ceiling lifts.
    lifting: Scalar = 4
