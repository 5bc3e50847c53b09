"""Which of `kadamw`'s matrices get which factors, and which share a stack.

The shapes of its state follow from this, so a change here would need a migration.
"""

import functools
import itertools
from typing import NamedTuple

from sqnjax.curvature._kronecker.axes import Shape
from sqnjax.curvature._kronecker.factors import factored_sides
from sqnjax.curvature._kronecker.stacks import Group, by_shape

# A side this many times the other has no factor, which would mostly hold noise. So the factors of
# any matrix have at most 2 (8 + 1/8) numbers for each entry, and its state under 10 times Adam's.
_THIN = 8
# Each stack takes over a second to compile, so past this many, similar shapes are padded to one.
_FEW_STACKS = 6
_PADDING_SHARE = 0.25  # Padding may add this share to the work of all whitening.
_FREE_PADDING = 2**23  # This many multiplications take well under a millisecond.
# A step holds several copies of one stack at a time, so a stack has at most this many numbers.
_LARGEST_STACK = 2**23


def sides_with_factors(shorter: int, longer: int, max_size: int | None) -> tuple[bool, bool]:
    on_shorter, on_longer = factored_sides(shorter, longer, max_size)
    return on_shorter, on_shorter and on_longer and longer <= _THIN * shorter


class _Stack(NamedTuple):
    members: tuple[int, ...]
    rows: int
    columns: int
    sides: tuple[bool, bool]
    matrices: int
    least_entries: int  # The entries of its smallest matrix, before padding.

    @property
    def factor_entries(self) -> int:
        return self.sides[0] * self.rows**2 + self.sides[1] * self.columns**2

    @property
    def work(self) -> int:
        sides = self.sides[0] * self.rows + self.sides[1] * self.columns
        return self.matrices * self.rows * self.columns * sides

    def joined(self, other: "_Stack") -> "_Stack | None":
        """Returns both stacks as one, or `None` if padding would make some factors too large."""
        both = _Stack(
            tuple(sorted(self.members + other.members)),
            max(self.rows, other.rows),
            max(self.columns, other.columns),
            self.sides,
            self.matrices + other.matrices,
            min(self.least_entries, other.least_entries),
        )
        is_bounded = both.factor_entries <= _THIN * both.least_entries
        return both if self.sides == other.sides and is_bounded else None


def padded_groups(max_size: int | None, sizes: list[Shape]) -> dict[str, Group]:
    """Returns the leaves of each stack. Leaves with no factor, such as vectors, are in none."""
    return dict(_groups(max_size, tuple(sizes)))


# An update that is not compiled asks for the groups at every step.
@functools.lru_cache(maxsize=16)
def _groups(max_size: int | None, sizes: tuple[Shape, ...]) -> dict[str, Group]:
    stacks = []
    for members, rows, columns in by_shape(list(sizes)).values():
        if any(sides := sides_with_factors(rows, columns, max_size)):
            matrices = sum(sizes[index][0] for index in members)
            stacks.append(_Stack(members, rows, columns, sides, matrices, rows * columns))
    groups = {}
    for members, rows, columns, *_ in _fewer(stacks):
        for part in _in_parts(members, [sizes[index][0] * rows * columns for index in members]):
            groups[f"{rows}x{columns}_from_leaf_{part[0]}"] = Group(part, rows, columns)
    return groups


def _fewer(stacks: list[_Stack]) -> list[_Stack]:
    """Returns fewer stacks, by repeatedly joining the two that need the least padding."""
    allowance = max(_PADDING_SHARE * sum(each.work for each in stacks), _FREE_PADDING)
    while len(stacks) > _FEW_STACKS:
        joins = [
            (both.work - first.work - second.work, both, first, second)
            for first, second in itertools.combinations(stacks, 2)
            if (both := first.joined(second))
        ]
        if not joins or min(joins)[0] > allowance:
            break
        added, both, *parts = min(joins)
        stacks, allowance = (
            [*(each for each in stacks if each not in parts), both],
            allowance - added,
        )
    return stacks


def _in_parts(members: tuple[int, ...], numbers: list[int]) -> list[tuple[int, ...]]:
    parts: list[tuple[int, ...]] = []
    room = 0
    for member, needed in zip(members, numbers, strict=True):
        if needed > room:
            parts, room = [*parts, ()], _LARGEST_STACK
        parts[-1], room = (*parts[-1], member), room - needed
    return parts
