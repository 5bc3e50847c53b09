"""The measured Hessian, as a basis in which it is the identity.

Such a basis undoes the units of the parameters and their correlations. It is a square root of the
inverse, so it holds condition numbers up to 1/ε², where the inverse itself would hold 1/ε.
"""

from collections.abc import Callable
from typing import NamedTuple

from sqnjax.core import _arrays
from sqnjax.core._arrays import Array, divide, finite_or_zero, namespace, norm, repeat_while
from sqnjax.core._point import ULPS, Point

MOST_MEASURED = 1000  # With more parameters than this, the eigenvectors cost more than they save.
_FLAT = 16.0  # A direction is flat if this multiple of the round-off could explain its curvature.
_RESOLVED = 300.0  # A curvature this many times its round-off has two good digits after one pass.
_WHITENED = 1e-3  # A second pass expects curvatures of 1, and one below this needs a third pass.
# Without curvature, we follow a slope only if it is this many times its round-off.
_FAINT_SLOPE = 10.0
# Without curvature, a coordinate's natural length is at most this multiple of its size.
_LONGEST = 1e3


class Findings(NamedTuple):
    """The facts about the Hessian at a point that decide whether a fit may stop there."""

    gain: Array  # The decrease in the loss that a Newton step predicts.
    diagonal: Array  # The diagonal of the Hessian.
    concave: Array  # This is a direction with curvature −1, or zeros.
    concave_fraction: Array  # The share of the directions that are known to be concave.
    flat: Array  # This says whether some direction has no curvature at all.
    # This is the relative error that round-off leaves in the worst direction that counts.
    blur: Array
    exact: Array  # This is false if the findings come from products with only a few directions.
    complete: Array  # This is false if the budget cut the measurement short, or it was not finite.
    held: Array  # The coordinates that bounds or L1 hold, which are left out.


class Measurement(NamedTuple):
    basis: Array  # V, with Vᵀ|H|V = I
    findings: Findings
    passes: Array
    hessian: Array  # H, including the held coordinates, to the accuracy of one pass.
    lengths: Array
    undetermined: Array  # Its columns are the directions that V leaves out, or zeros.


class _Spectrum(NamedTuple):
    basis: Array  # The directions are its columns.
    curvatures: Array  # The curvature along each direction.
    noise: Array  # This is the round-off in the root of each curvature.
    diagonal: Array
    weights: Array  # This is the root of the diagonal, with no zeros.
    empty: Array  # These are the coordinates whose row of H is zero.
    passes: Array
    finite: Array
    hessian: Array

    @property
    def flat(self) -> Array:
        return abs(self.curvatures) ** 0.5 <= _FLAT * self.noise


def measure(
    products: Callable[[Array], Array],
    point: Point,
    lengths: Array,
    accuracy: float,
    max_passes: Array,
    held: Array,
) -> Measurement:
    """Measures H in as few passes as resolve it.

    Args:
        products: Multiplies each row of a matrix by H.
        point: Where H is measured.
        lengths: A rough scale for each coordinate.
        accuracy: The relative error of a product.
        max_passes: The calls of `products` that the budget allows, 1 or more.
        held: The coordinates to leave out. The point's gradient is zero on them.
    """
    xp, height = namespace(point.x), _height(point)
    floor = accuracy * len(point.x) ** 0.5
    # A coordinate with no second derivatives at all gets the curvature at which its step would
    # take off the whole loss. If it has no slope either, any curvature will do.
    stand_in = xp.where(point.gradient == 0, height**0.5 / lengths, point.gradient / height**0.5)

    def is_resolved(spectrum: _Spectrum) -> Array:
        sizes, passes = abs(spectrum.curvatures), spectrum.passes
        after_one = sizes.min() > _RESOLVED * floor * sizes.max()
        after_two = (spectrum.flat | (sizes > _WHITENED)).all()
        return xp.where(passes == 1, after_one, xp.where(passes == 2, after_two, passes > 2))

    # One pass finds curvatures down to ε of the largest. Another, along the directions that the
    # last one found, has no large terms left to cancel, and finds them down to ε².
    def refine(old: _Spectrum) -> _Spectrum:
        first = old.passes == 0
        roots = xp.maximum(abs(old.curvatures) ** 0.5, old.noise * floor**0.5 / accuracy)
        basis = old.basis * xp.where(first, 1, divide(height**0.5, roots))
        moving = xp.where(held[:, None], 0, basis)
        found = products(xp.where(first, basis, moving).T)
        images = xp.where(held | (first & held[:, None]), 0, found)
        empty = xp.where(first, ~images.any(axis=0), old.empty)
        filled = (empty * stand_in)[:, None] * basis
        matrix = images @ basis + filled.T @ filled
        finite, matrix = xp.isfinite(matrix).all(), finite_or_zero(matrix)

        entries = matrix.diagonal()
        units = xp.where(entries == 0, abs(matrix).max(axis=1), abs(entries))
        units = xp.where(first & (units > 0), units, height) ** -0.5
        curvatures, vectors = _arrays.eigh(units[:, None] * matrix * units)
        basis = (basis * units) @ vectors
        weights = xp.where(first, 1 / units / lengths, old.weights)
        return _Spectrum(
            basis=basis,
            curvatures=curvatures,
            noise=accuracy * xp.linalg.norm(weights[:, None] * basis, axis=0),
            diagonal=xp.where(first, finite_or_zero(images.diagonal() / lengths), old.diagonal),
            weights=weights,
            empty=empty,
            passes=old.passes + 1,
            finite=finite,
            hessian=xp.where(first, finite_or_zero(found / lengths[:, None]), old.hessian),
        )

    zeros, start = xp.zeros_like(lengths), xp.diag(lengths)
    no_passes = xp.int32(0), xp.bool_(False), start
    none = _Spectrum(start, zeros, zeros, zeros, zeros, zeros > 0, *no_passes)
    spectrum = repeat_while(lambda now: ~is_resolved(now) & (now.passes < max_passes), refine, none)
    basis, findings, undetermined = _whiten(spectrum, point, accuracy, held)
    findings = findings._replace(complete=spectrum.finite & is_resolved(spectrum))
    return Measurement(basis, findings, spectrum.passes, spectrum.hessian, lengths, undetermined)


def guessed(point: Point, slopes: Array, findings: Findings) -> Measurement:
    """Returns a guess at the Hessian: a diagonal that gives each coordinate a long first step.

    The step is the one that would remove the whole loss if the loss were linear.
    """
    xp, height = namespace(point.x), _height(point)
    lengths = xp.where(slopes > 0, divide(height, slopes), 1)
    basis = xp.diag(lengths / height**0.5)
    return Measurement(basis, findings, 0, xp.diag(height / lengths**2), lengths, 0 * basis)


def natural_lengths(point: Point, diagonal: Array, eps: float) -> Array:
    """Returns how far each coordinate can move before the loss changes by its own size."""
    xp, size = namespace(point.x), abs(point.x)
    lengths = xp.maximum(abs(point.value) ** 0.5 / abs(diagonal) ** 0.5, eps**0.25 * size)
    lengths = xp.where(size > eps**0.5 * lengths, xp.minimum(lengths, _LONGEST * size), lengths)
    return xp.where(xp.isfinite(lengths) & (lengths > 0), lengths, xp.where(size > 0, size, 1))


def _height(point: Point) -> Array:
    return namespace(point.x).where(point.value == 0, 1, abs(point.value))


def _whiten(
    spectrum: _Spectrum, point: Point, accuracy: float, held: Array
) -> tuple[Array, Findings, Array]:
    xp, size, noise, flat = namespace(point.x), abs(point.value), spectrum.noise, spectrum.flat
    columns, sizes = spectrum.basis, abs(spectrum.curvatures)
    slopes = point.gradient @ columns
    # Where terms cancel inside the loss, as in softmax, the error in a curvature stays near ε.
    faint = flat | (sizes <= 4 * noise**2 / accuracy)
    waiting = faint & (
        abs(slopes) <= _FAINT_SLOPE * noise * norm(point.gradient / spectrum.weights)
    )
    sloping = ~waiting & (abs(slopes) > noise * size**0.5)
    # Along a flat direction that slopes, a step should take off about as much as there is.
    bold = xp.maximum(_FLAT * noise, abs(slopes) / _height(point) ** 0.5)
    roots = xp.where(flat, bold, sizes**0.5)
    gains = divide(slopes, roots) ** 2 / 2
    undetermined = waiting | (~sloping & (flat | (faint & (gains <= ULPS * accuracy * size))))
    factors = divide(1 - undetermined.astype(roots.dtype), roots)
    basis = columns * factors * ~(spectrum.empty & (point.gradient == 0))[:, None]

    concavity = xp.where(faint, 0, spectrum.curvatures)
    steepest = concavity.argmin()
    findings = Findings(
        gain=xp.where(undetermined, 0, gains).sum(),
        diagonal=spectrum.diagonal,
        concave=basis[:, steepest] * (concavity[steepest] < 0),
        concave_fraction=(concavity < 0).mean(dtype=size.dtype),
        flat=undetermined.any() | (spectrum.empty & ~held).any(),
        blur=xp.where(flat, sloping, divide(noise, roots)).max(),
        exact=xp.bool_(True),
        complete=spectrum.finite,
        held=held,
    )
    return basis, findings, columns * undetermined
