"""The trust region, which keeps trial points near."""

from typing import NamedTuple

from sqnjax.core import _arrays
from sqnjax.core._arrays import Array, choose, divide, namespace, norm, repeat_while
from sqnjax.core._point import Move

# This radius lets no parameter change its sign before the loss is known to be convex.
_FIRST_RADIUS = 0.5
_NEARLY_FULL = 0.9  # A line search that ends below this step has found its direction too long.
_SHIFT_ACCURACY = 0.02  # This accuracy in log λ is enough, since the line search makes up the rest.


class Region(NamedTuple):
    """A trust region: a trial's relative changes have a norm of at most `radius`.

    A change is relative to the largest size that the coordinate has had. One that started at zero
    has no known scale, and no limit while the loss is convex.
    """

    sizes: Array
    radius: Array

    @classmethod
    def around(cls, x: Array) -> "Region":
        return cls(abs(x), namespace(x).asarray(_FIRST_RADIUS, x.dtype))

    @property
    def weights(self) -> Array:
        return divide(namespace(self.sizes).ones_like(self.sizes), self.sizes)

    def unlimited(self) -> "Region":
        return self._replace(sizes=0 * self.sizes)

    def cautious_if(self, concave: Array, x: Array) -> "Region":
        """Returns the region with a limit on every coordinate, if the loss is concave here.

        There, a step with no limit can throw a parameter too far to come back.
        """
        unknown = concave & (self.sizes == 0)
        xp = namespace(x)
        return self._replace(sizes=xp.where(unknown, xp.maximum(abs(x), 1), self.sizes))

    def longest_step(self, direction: Array) -> Array:
        return self.radius / norm(self.weights * direction)

    def explains(self, move: Move) -> Array:
        """Returns whether a move gained little only because the trust region is still growing.

        Without this, a fit that starts many orders of magnitude too small would stall.
        """
        return move.held_back & (self.radius >= _FIRST_RADIUS)

    def after(self, move: Move, trusted: Array, concave: Array) -> "Region":
        """Returns the region after a move: larger if it hit the edge, smaller if it overshot."""
        xp = namespace(self.sizes)
        length = norm(self.weights * (move.end.x - move.start.x))
        backed_off = trusted & (move.step < _NEARLY_FULL) & (move.evaluations > 1)
        # Without shrinking, each Newton step in a curved valley would overshoot as the last did.
        too_far = backed_off & (length < self.radius / 2)
        radius = xp.where(too_far, xp.maximum(length, self.radius / 4), self.radius)
        radius = xp.where(move.held_back, 2 * self.radius, radius)
        # Where the loss is not convex, a long step that pays may still land in the wrong valley.
        radius = xp.where(concave, xp.minimum(radius, _FIRST_RADIUS), radius)
        return Region(xp.maximum(self.sizes, abs(move.end.x)) * (self.sizes > 0), radius)

    def confine(self, basis: Array, gradient: Array) -> Array:
        """Returns the basis of H + λ diag(weights)², with the least λ that keeps its step inside.

        A Newton step that is only cut short leads curve fits to wrong minima.
        """
        outside = self.longest_step(basis @ (gradient @ basis)) < 1
        return _arrays.update_if(outside, lambda basis: self._damp(basis, gradient), basis)

    def _damp(self, basis: Array, gradient: Array) -> Array:
        xp = namespace(basis)
        stretches, rotation = _arrays.singular_vectors(self.weights[:, None] * basis)
        basis = basis @ rotation
        slopes = gradient @ basis

        def is_short(shift: Array) -> Array:
            return norm(stretches * slopes / (1 + shift * stretches**2)) <= self.radius

        def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            return choose(is_short(xp.exp(middle)), (bracket[0], middle), (middle, bracket[1]))

        widest = xp.log(xp.asarray(xp.finfo(basis.dtype).max))
        bracket = -widest, widest
        _, log_shift = repeat_while(lambda b: b[1] - b[0] > _SHIFT_ACCURACY, bisect, bracket)
        return basis / (1 + xp.exp(log_shift) * stretches**2) ** 0.5
