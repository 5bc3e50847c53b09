"""The methods written out literally in NumPy, with a factorization at every step."""

import numpy as np
import scipy.linalg


def bfgs_update(b, s, y, delta, damped):
    """Procedure 4.1, or RES if not damped. Returns the new matrix and θ."""
    y_hat = y - delta * s
    sbs = s @ b @ s
    theta = 1.0
    if damped and s @ y_hat < 0.2 * sbs:
        theta = 0.8 * sbs / (sbs - s @ y_hat)
    r = theta * y_hat + (1 - theta) * b @ s
    b = b + np.outer(r, r) / (s @ r) - np.outer(b @ s, b @ s) / sbs + delta * np.eye(len(s))
    return b, theta


def solve(b, g):
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(b), g)


def dense_bfgs(gradient, x, batches, alpha, *, delta, zeta, b=None, damped=True):
    """Algorithm 2.1 with Procedure 4.1. Returns the iterates after x₁ and the damped count."""
    b = np.eye(len(x)) if b is None else b
    iterates, damped_count = [], 0
    for k, batch in enumerate(batches, start=1):
        g = gradient(x, batch)
        new = x - alpha(k) * (solve(b, g) + zeta(k) * g)
        b, theta = bfgs_update(b, new - x, gradient(new, batch) - g, delta, damped)
        damped_count += theta < 1
        iterates.append(x := new)
    return np.array(iterates), damped_count


def cyclic_bb(gradient, x, batches, alpha, *, q, low, high, variant):
    """Algorithm 2.1 with Procedure 4.2. Returns the iterates after x₁ and the BB step count."""
    step, iterates, bb_steps = 1.0, [], 0
    for k, batch in enumerate(batches, start=1):
        g = gradient(x, batch)
        new = x - alpha(k) * step * g
        if k % q == 0:
            s, y = new - x, gradient(new, batch) - g
            step = 1.0
            if s @ y > 0:
                step = np.clip(s @ s / (s @ y) if variant == "long" else s @ y / (y @ y), low, high)
                bb_steps += 1
        iterates.append(x := new)
    return np.array(iterates), bb_steps


def damp_for_lbfgs(s, y, delta):
    """SdLBFGS's γ and ȳ."""
    gamma = max(y @ y / (s @ y), delta) if s @ y > 0 else delta
    b = gamma * s @ s
    theta = 0.75 * b / (b - s @ y) if s @ y < b / 4 else 1.0
    return gamma, theta * y + (1 - theta) * gamma * s


def lbfgs_inverse(pairs, gamma, n):
    """The dense matrix that L-BFGS applies."""
    h = np.eye(n) / gamma
    for s, y in pairs:
        left = np.eye(n) - np.outer(s, y) / (s @ y)
        h = left @ h @ left.T + np.outer(s, s) / (s @ y)
    return h


def self_scaled_broyden(inverse, s, y, *, first):
    """H⁺, as Urbán, Stefanou and Pons give it. The first pair is scaled BFGS."""
    hy, sy = inverse @ y, s @ y
    b, h = s @ np.linalg.solve(inverse, s) / sy, y @ hy / sy
    a = b * h - 1
    rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    t, q = min(1, 1 / b), sigma ** (-1 / (len(s) - 1))
    tau, phi = t * min(q, 1 / theta) if theta > 0 else min(t * q, sigma), (1 - theta) / sigma
    tau, phi = (h, 1) if first else (tau, phi)
    v = s / sy - hy / (y @ hy)
    unscaled = inverse - np.outer(hy, hy) / (y @ hy) + phi * (y @ hy) * np.outer(v, v)
    return unscaled / tau + np.outer(s, s) / sy
