"""The measured Hessian, as a basis in which it is the identity.

Such a basis undoes the units of the parameters and their correlations. It is a square root of the
inverse, so it holds condition numbers up to 1/ε², where the inverse itself would hold 1/ε.
"""

from collections.abc import Callable
from typing import NamedTuple

from sqnjax import _arrays
from sqnjax._arrays import Array, divide, namespace, norm
from sqnjax.fitting._objective import Point

_FLAT = 8.0  # a direction is flat if round-off, times this, could explain its curvature


class Findings(NamedTuple):
    """What the curvature at a point says about stopping there."""

    gain: Array  # what a Newton step would take off the loss
    diagonal: Array  # of the Hessian
    concave: Array  # a direction with curvature −1, or zeros
    flat: Array  # whether some direction has no curvature at all
    blur: Array  # the relative error that round-off leaves in the worst direction that counts
    exact: Array  # false if it comes from products with a few directions only
    complete: Array  # false if the budget cut the measurement short, or it was not finite


class _Spectrum(NamedTuple):
    basis: Array  # as columns
    curvatures: Array  # along each column
    diagonal: Array
    empty: Array  # the coordinates whose row of H is zero
    passes: Array
    finite: Array


def measure(
    products: Callable[[Array], Array],
    point: Point,
    lengths: Array,
    accuracy: float,
    max_passes: Array,
) -> tuple[Array, Findings, Array]:
    """A basis V with Vᵀ|H|V = I, the findings, and how often `products` was called.

    Args:
        products: Multiplies each row of a matrix by H.
        point: Where H is measured.
        lengths: A rough scale for each coordinate.
        accuracy: The relative error of a product.
        max_passes: The calls of `products` that the budget allows, 1 or more.
    """
    xp, floor = namespace(point.x), accuracy * len(point.x) ** 0.5
    height = _height(point)

    def is_resolved(spectrum: _Spectrum) -> Array:
        sizes = abs(spectrum.curvatures)
        return (spectrum.passes > 1) | (sizes.min() > 300 * floor * sizes.max())

    # A coordinate with no second derivatives at all gets the curvature at which its step would
    # take off the whole loss. If it has no slope either, any curvature will do.
    stand_in = xp.where(point.gradient == 0, height**0.5 / lengths, point.gradient / height**0.5)

    # One pass finds curvatures down to ε of the largest. A second, along the directions that the
    # first one found, has no large terms left to cancel, and finds them down to ε².
    def refine(old: _Spectrum) -> _Spectrum:
        first = old.passes == 0
        sizes = xp.maximum(abs(old.curvatures), floor * abs(old.curvatures).max())
        basis = old.basis * xp.where(first, 1, divide(height**0.5, sizes**0.5))
        images = products(basis.T)
        empty = xp.where(first, ~images.any(axis=0), old.empty)
        filled = (empty * stand_in)[:, None] * basis
        matrix = images @ basis + filled.T @ filled
        finite, matrix = xp.isfinite(matrix).all(), _arrays.finite_or_zero(matrix)
        entries = matrix.diagonal()
        units = xp.where(entries == 0, abs(matrix).max(axis=1), abs(entries))
        units = xp.where(first & (units > 0), units, height) ** -0.5
        curvatures, vectors = _arrays.eigh(units[:, None] * matrix * units)
        diagonal = xp.where(first, _arrays.finite_or_zero(images.diagonal() / lengths), old.diagonal)
        return _Spectrum((basis * units) @ vectors, curvatures, diagonal, empty, old.passes + 1, finite)

    def is_wanted(spectrum: _Spectrum) -> Array:
        return (spectrum.passes == 0) | (~is_resolved(spectrum) & (spectrum.passes < max_passes))

    unmeasured = _Spectrum(xp.diag(lengths), lengths, lengths, lengths < 0, xp.int32(0), xp.bool_(True))
    spectrum = _arrays.repeat_while(is_wanted, refine, unmeasured)
    basis, findings = _whiten(spectrum, point, lengths, accuracy)
    return basis, findings._replace(complete=spectrum.finite & is_resolved(spectrum)), spectrum.passes


def natural_lengths(point: Point, diagonal: Array, eps: float) -> Array:
    """How far each coordinate can go before the loss changes by its own size, if that is known."""
    xp, size = namespace(point.x), abs(point.x)
    lengths = xp.maximum(abs(point.value) ** 0.5 / abs(diagonal) ** 0.5, eps**0.25 * size)
    lengths = xp.where(size > eps**0.5 * lengths, xp.minimum(lengths, 1e3 * size), lengths)
    return xp.where(xp.isfinite(lengths) & (lengths > 0), lengths, xp.where(size > 0, size, 1))


def _height(point: Point) -> Array:
    return namespace(point.x).where(point.value == 0, 1, abs(point.value))


def _whiten(
    spectrum: _Spectrum, point: Point, lengths: Array, accuracy: float
) -> tuple[Array, Findings]:
    xp, height = namespace(point.x), _height(point)
    columns, sizes = spectrum.basis, abs(spectrum.curvatures)
    weights = xp.where(spectrum.diagonal == 0, height**0.5 / lengths, abs(spectrum.diagonal) ** 0.5)
    noise = accuracy * xp.linalg.norm(weights[:, None] * columns, axis=0)
    slopes = point.gradient @ columns
    sloping = abs(slopes) > noise * (abs(point.value) ** 0.5 + norm(point.gradient / weights))
    flat = sizes**0.5 <= _FLAT * noise
    # Along a flat direction that slopes, a step should take off about as much as there is.
    roots = xp.where(flat, xp.maximum(_FLAT * noise, abs(slopes) / height**0.5), sizes**0.5)
    gains = divide(slopes, roots) ** 2 / 2
    # Where terms cancel inside the loss, as in softmax, the error in a curvature stays near ε.
    faint = sizes <= 4 * noise**2 / accuracy
    negligible = 16 * accuracy * (abs(point.value) + xp.where(faint, 0, gains).sum())
    undetermined = ~sloping & (flat | (faint & (gains <= negligible)))
    factors = divide(1 - undetermined.astype(roots.dtype), roots)
    basis = columns * factors * ~(spectrum.empty & (point.gradient == 0))[:, None]

    concavity = xp.where(faint, 0, spectrum.curvatures)
    steepest = concavity.argmin()
    return basis, Findings(
        gain=xp.where(undetermined, 0, gains).sum(),
        diagonal=spectrum.diagonal,
        concave=basis[:, steepest] * (concavity[steepest] < 0),
        flat=undetermined.any() | spectrum.empty.any(),
        blur=xp.where(flat, sloping, divide(noise, roots)).max(),
        exact=xp.bool_(True),
        complete=spectrum.finite,
    )


def damp(basis: Array, gradient: Array, weights: Array, radius: Array) -> Array:
    """The basis of H + λ diag(weights)², with the least λ that keeps ‖weights · step‖ ≤ radius."""
    xp = namespace(basis)
    stretches, rotation = _arrays.singular_vectors(weights[:, None] * basis)
    basis = basis @ rotation
    slopes = gradient @ basis

    def is_short(shift: Array) -> Array:
        return norm(stretches * slopes / (1 + shift * stretches**2)) <= radius

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        return _arrays.choose(is_short(xp.exp(middle)), (bracket[0], middle), (middle, bracket[1]))

    widest = xp.log(xp.asarray(xp.finfo(basis.dtype).max))
    _, log_shift = _arrays.repeat_while(lambda b: b[1] - b[0] > 0.02, bisect, (-widest, widest))
    return basis / (1 + xp.exp(log_shift) * stretches**2) ** 0.5
