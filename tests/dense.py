"""The model's formulas written out literally, with inverses, as a second route to each number."""

import mpmath as mp
import numpy as np


def matern52(a, b, phi):
    z = np.sqrt(5) * np.abs(a[:, None] - b) / phi
    return ((1 + z + z**2 / 3) * np.exp(-z)).prod(axis=2)


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def gls(r, design, y):
    """R⁻¹, (XᵀR⁻¹X)⁻¹, b̂ and S²."""
    inverse = np.linalg.inv(r)
    spread = np.linalg.inv(design.T @ inverse @ design)
    b = spread @ design.T @ inverse @ y
    return inverse, spread, b, (y - design @ b) @ inverse @ (y - design @ b)


def log_likelihood(r, design, y):
    _, spread, _, s2 = gls(r, design, y)
    dof = len(y) - design.shape[1]
    return (np.linalg.slogdet(spread)[1] - np.linalg.slogdet(r)[1] - dof * np.log(s2)) / 2


def krige(x, y, design, new, new_design, phi, nugget=0.0, kernel=matern52):
    """The Student-t's location, its scale matrix without the nugget, ν, and (XᵀR⁻¹X)⁻¹ S²/ν."""
    inverse, spread, b, s2 = gls(kernel(x, x, phi) + nugget * np.eye(len(x)), design, y)
    r, dof = kernel(x, new, phi), len(y) - design.shape[1]
    u = new_design.T - design.T @ inverse @ r
    scale = s2 / dof * (kernel(new, new, phi) - r.T @ inverse @ r + u.T @ spread @ u)
    return new_design @ b + r.T @ inverse @ (y - design @ b), scale, dof, b, spread * s2 / dof


MP_KERNELS = {
    "power_exponential": lambda u: mp.exp(-(u ** mp.mpf(1.9))),
    "exponential": lambda u: mp.exp(-u),
    "gaussian": lambda u: mp.exp(-(u**2)),
    "matern32": lambda u: (1 + mp.sqrt(3) * u) * mp.exp(-mp.sqrt(3) * u),
    "matern52": lambda u: (1 + mp.sqrt(5) * u + 5 * u**2 / 3) * mp.exp(-mp.sqrt(5) * u),
    "rational_quadratic": lambda u: (1 + u**2) ** -2,
    "spherical": lambda u: 1 - 3 * u / 2 + u**3 / 2 if u < 1 else mp.mpf(0),
}


def exact_log_prob(x, y, design, xi, kernel, prior, digits=60):
    """The density in ξ (then log η) under an objective prior, in many-digit arithmetic."""
    n, d = x.shape
    with mp.workdps(digits):
        theta, step = [mp.mpf(float(v)) for v in xi], mp.mpf(10) ** (-digits // 2)

        def correlation(theta):
            r, rates = mp.eye(n), [mp.exp(v) for v in theta]
            for i, j in zip(*np.triu_indices(n, 1), strict=True):
                gaps = [abs(mp.mpf(x[i, k]) - mp.mpf(x[j, k])) * rates[k] for k in range(d)]
                r[i, j] = r[j, i] = mp.fprod(map(MP_KERNELS[kernel], gaps))
            return r + mp.eye(n) * (rates[d] if len(theta) > d else 0)

        def derivative(k):
            up, down = ([v + s * step * (j == k) for j, v in enumerate(theta)] for s in (1, -1))
            return (correlation(up) - correlation(down)) / (2 * step)

        r, design, y = correlation(theta), mp.matrix(design.tolist()), mp.matrix(y.tolist())
        inverse = r**-1
        normal = design.T * inverse * design
        q = inverse - inverse * design * normal**-1 * design.T * inverse
        left = q if prior == "reference" else inverse
        w = np.array([(left * m).tolist() for m in [r, *map(derivative, range(len(theta)))]])
        information = mp.matrix([[(a * b.T).sum() for a in w] for b in w])
        sizes = mp.diag([information[k, k] ** 0.5 for k in range(len(w))])
        if not all(sizes[k, k] for k in range(len(w))):
            return -np.inf
        unit = mp.diag([1 / sizes[k, k] for k in range(len(w))])
        volume = abs(mp.det(unit * information * unit)) * mp.fprod(
            sizes[k, k] ** 2 for k in range(len(w))
        )
        joint = prior == "jeffreys2"
        dof = n - design.cols * (not joint)
        total = mp.log(volume / mp.det(r)) - (not joint) * mp.log(mp.det(normal))
        return float((total - dof * mp.log((y.T * q * y)[0])) / 2)
