"""Physics-informed networks for three equations, and solutions that no network had a part in.

Each network is built to meet the initial and boundary values, so the loss is the mean squared
residual at uniform points. A point is (x, t), or (x, y).
"""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.sparse
from jax.numpy import pi

import sqnjax

WIDTHS = 2, 16, 16, 16, 1
VISCOSITY, DIFFUSION = 0.01 / np.pi, 1e-3
Field = Callable[[jax.Array, jax.Array], jax.Array]


def derivatives(function: Callable[[jax.Array], jax.Array], at: jax.Array) -> tuple[Any, ...]:
    """The values of an elementwise function, and its first two derivatives."""

    def with_slope(at: jax.Array) -> Any:
        return jax.jvp(function, (at,), (jnp.ones_like(at),))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (at,), (jnp.ones_like(at),))
    return value, slope, curvature


class Equation(NamedTuple):
    t_range: tuple[float, float]  # x is in [−1, 1]
    constrain: Callable[[jax.Array, jax.Array, jax.Array], jax.Array]
    residual: Callable[..., jax.Array]  # of x, t, u, u_x, u_xx, u_t and u_tt
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def field(self, layers: Any) -> Field:
        def u(x: jax.Array, t: jax.Array) -> jax.Array:
            hidden = jnp.stack([x, t], axis=-1)
            for weights, bias in layers[:-1]:
                hidden = jnp.tanh(hidden @ weights + bias)
            return self.constrain(x, t, (hidden @ layers[-1][0] + layers[-1][1])[..., 0])

        return u

    def residuals(self, layers: Any, points: jax.Array) -> jax.Array:
        u, (x, t) = self.field(layers), points.T
        along_x, along_t = derivatives(lambda x: u(x, t), x), derivatives(lambda t: u(x, t), t)
        return self.residual(x, t, *along_x, *along_t[1:])

    def loss(self, layers: Any, points: jax.Array) -> jax.Array:
        return jnp.mean(self.residuals(layers, points) ** 2)

    def sample(self, key: jax.Array, size: int) -> jax.Array:
        low, high = jnp.array([[-1, self.t_range[0]], [1, self.t_range[1]]], float)
        return jax.random.uniform(key, (size, 2), minval=low, maxval=high)

    def problem(self, start: Any, *, squares: bool = False) -> sqnjax.Problem:
        init = jax.tree_util.Partial(given, start)
        loss = sqnjax.mean_squares(self.residuals) if squares else self.loss
        return sqnjax.Problem(init=init, sample=self.sample, loss=loss)

    def error(self, layers: Any) -> float:
        """Relative, in L2."""
        x, t, solution = on_grid(self)
        found = self.field(layers)(*np.meshgrid(x, t, indexing="ij"))
        return float(np.linalg.norm(found - solution) / np.linalg.norm(solution))


def given(start: Any, key: jax.Array) -> Any:
    return start


def network(key: jax.Array, widths: tuple[int, ...] = WIDTHS) -> list[tuple[jax.Array, jax.Array]]:
    draw, keys = jax.nn.initializers.glorot_normal(), jax.random.split(key, len(widths) - 1)
    shapes = zip(keys, pairwise(widths), strict=True)
    return [(draw(key, shape), jnp.zeros(shape[1])) for key, shape in shapes]


@functools.cache
def on_grid(equation: Equation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, t = np.linspace(-1, 1, 401), np.linspace(*equation.t_range, 101)
    return x, t, equation.solve(x, t)


def _cole_hopf(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Burgers' equation, as a ratio of two Gaussian integrals."""
    z = np.linspace(-14, 14, 2001)

    def at(time: float) -> np.ndarray:
        source = np.pi * (x[:, None] - np.sqrt(4 * VISCOSITY * time) * z)
        weights = np.exp(-np.cos(source) / (2 * np.pi * VISCOSITY) - z**2)
        return -np.average(np.sin(source), axis=1, weights=weights)

    return np.column_stack([at(time) for time in t])


def _method_of_lines(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Allen-Cahn, by second differences on two fine grids and Richardson's extrapolation."""

    def solve(refinement: int) -> np.ndarray:
        fine, step = np.linspace(-1, 1, (len(x) - 1) * refinement + 1, retstep=True)
        band = scipy.sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(len(fine),) * 2)

        def rate(_: float, u: np.ndarray) -> np.ndarray:
            return DIFFUSION * np.pad(np.diff(u, 2), 1) / step**2 + 5 * (u - u**3)

        options = {"t_eval": t, "rtol": 1e-10, "atol": 1e-12, "jac_sparsity": band}
        start = fine**2 * np.cos(np.pi * fine)
        return scipy.integrate.solve_ivp(rate, (0, 1), start, "Radau", **options).y[::refinement]

    return (4 * solve(16) - solve(8)) / 3


def _waves(x: Any, y: Any) -> Any:
    return jnp.sin(pi * x) * jnp.sin(4 * pi * y)


# The defaults of `minimize_expectation` were chosen on the first.
EQUATIONS = {
    "Burgers": Equation(
        (0, 1),
        lambda x, t, net: t * (1 - x**2) * net - jnp.sin(pi * x),
        lambda x, t, u, u_x, u_xx, u_t, u_tt: u_t + u * u_x - VISCOSITY * u_xx,
        _cole_hopf,
    ),
    "Allen-Cahn": Equation(
        (0, 1),
        lambda x, t, net: t * (1 - x**2) * net + x**2 * jnp.cos(pi * x),
        lambda x, t, u, u_x, u_xx, u_t, u_tt: u_t - DIFFUSION * u_xx - 5 * (u - u**3),
        _method_of_lines,
    ),
    "Helmholtz": Equation(
        (-1, 1),
        lambda x, y, net: (1 - x**2) * (1 - y**2) * net,
        lambda x, y, u, u_x, u_xx, u_y, u_yy: u_xx + u_yy + u - (1 - 17 * pi**2) * _waves(x, y),
        lambda x, y: np.asarray(_waves(x[:, None], y)),
    ),
}
