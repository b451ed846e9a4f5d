"""The mean of one level, X b with X = [H, F, K ⊙ w], reduced once to a well-scaled form.

Ordinary least squares replaces X by an orthonormal basis of its columns and y by its unit
residual. That changes the posterior of φ only by a constant, and keeps offsets and units
(outputs of 1e12 ± 1e8) away from the ill-conditioned R.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.advice import fixed_scale
from bayes_arcokrig._support.arrays import SUM_ERROR, Array, Index, Mask
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.algebra.least_squares import Gls, least_squares
from bayes_arcokrig.errors import DataError

# A term is redundant when the earlier ones leave less than this share of its length.
REDUNDANT = 1e-11
# Runs cannot be left out if the others keep less than this share of what is known of some term.
LEAST_LEFT = 1e-8


@dataclass(frozen=True, eq=False)
class Regression(Caching):
    """y = X b + spread · (residual), for p outputs. b = unmix @ (centre + spread · c)."""

    trend: Array  # orthonormal, shared by the outputs, (h, n)
    own: Array  # each output's F, its scale terms and then its unit residual, (p, f + s + 1, n)
    unmix: Array  # X @ unmix is the orthonormal basis, (p, q, q)
    centre: Array  # y's coordinates in that basis, (p, q)
    spread: Array  # the residual's length, or the noise's; zero where X fits y exactly, (p,)
    confounded: Mask  # outputs whose γ the runs cannot tell from the trend, so that it is 0, (p,)
    first_scale_term: int  # its position among the q terms, which is q if γ is not estimated

    @property
    def q(self) -> int:
        return self.centre.shape[1]

    @property
    def has_scale(self) -> bool:
        """Whether γ is estimated."""
        return self.q > self.first_scale_term

    @cached_property
    def is_felt(self) -> Mask:
        """Which of the first output's scale terms vary over the runs, (s,)."""
        terms = self.own[0, self.first_scale_term - len(self.trend) : -1]
        return np.abs(terms).max(axis=1) > REDUNDANT

    @cached_property
    def rows(self) -> Array:
        """Everything that L⁻¹ must be applied to, (h + p(f + s + 1), n)."""
        return np.vstack([self.trend, *self.own])

    @cached_property
    def reducing(self) -> Array:
        """From X's terms to those of the orthonormal basis, and last to their sum at the
        coefficients of ordinary least squares, (p, q + 1, q)."""
        return np.hstack([self.unmix.mT, self.centre[:, None] @ self.unmix.mT])

    def rows_given(self, coefficients: Array) -> Array:
        """`rows` for a batch, (B, c, n). If θ gives the scale's coefficients (B, s), as it can for
        one output, their terms are taken off y."""
        rows = self.rows[None].repeat(len(coefficients), axis=0)
        if not coefficients.size:
            return rows
        h = self.first_scale_term
        rows[:, h] = self.rows[-1] - coefficients @ self.rows[h:-1]
        return rows[:, : h + 1]

    def fit(self, white: Array) -> Gls:
        """Least squares from whitened rows, (B, c, n). The result's leading axes are (B, p)."""
        return least_squares(self.by_output(white))

    def by_output(self, rows: Array) -> Array:
        """A copy of (B, c, n) as each output's own [X; y], (B, p, terms + 1, n)."""
        h, p, n = len(self.trend), len(self.own), rows.shape[-1]
        own = rows[:, h:].reshape(len(rows), p, -1, n)
        columns = np.empty((len(rows), p, h + own.shape[2], n))
        columns[:, :, :h], columns[:, :, h:] = rows[:, None, :h], own
        return columns

    def only(self, outputs: Index | list[int]) -> "Regression":
        """The regression of some of the outputs."""
        own = ("own", "unmix", "centre", "spread", "confounded")
        return replace(self, **{name: getattr(self, name)[outputs] for name in own})

    def at(self, runs: Index | slice) -> "Regression":
        """The same terms and units at some of the runs, where they are no longer orthonormal."""
        return replace(self, trend=self.trend[:, runs].copy(), own=self.own[..., runs].copy())

    def is_identified_without(self, rows: Index) -> bool:
        """Whether the other runs still determine the trend and the scale."""
        [basis] = self.by_output(self.rows[:, rows][None])[:, :, :-1]
        return bool(np.linalg.eigvalsh(basis @ basis.mT).max() < 1 - LEAST_LEFT)

    def coefficients(self, c: Array) -> Array:
        """b in the outputs' units, from coefficients (..., p, q) in the reduced form."""
        return np.einsum("pij,...pj->...pi", self.unmix, self.centre + self.spread[:, None] * c)


def reduce(
    label: str,
    trend: Array,
    scale: Array,
    w: Array,
    y: Array,
    gamma: float = 0,
    sd: Array | None = None,
    weights: Array | None = None,
    further: Array | None = None,
) -> Regression:
    """Reduce H (n, h), K (n, s), the level below w (n, p) and the outputs y (n, p), from which
    a fixed `gamma` times w is taken first. Runs with a noise `sd` are never fitted exactly, and
    count by any `weights`, (n,). F is `further`, (p, f, n)."""
    (n, h), s, p = trend.shape, scale.shape[1], y.shape[1]
    further = np.empty((p, 0, n)) if further is None else further
    if n <= (q := h + further.shape[1] + s):
        needs = "trend and scale need" if s else "trend needs"
        remedies = ["Add a run" if n == q else "Add runs"]
        if h > 1 or s > 1:
            remedies.append("use fewer terms")
        if s and n > h:
            remedies.append(f"fix the scale with {fixed_scale()}")
        raise DataError(
            f"{label} has {n} runs, but its {needs} at least {q + 1}. {', or '.join(remedies)}."
        )

    def stack(*blocks: Array) -> Array:
        return np.concatenate([np.broadcast_to(b, (p, b.shape[-2], n)) for b in blocks], axis=1)

    if _redundant(stack(trend.T)).any():
        raise DataError(
            f"{label}: the runs cannot identify its trend, whose {h} terms are linearly dependent "
            "at these inputs. Use a simpler trend, or add runs that vary every input."
        )
    confounded = _redundant(stack(trend.T, w.T[:, None]))[:, -1] & (s > 0)
    terms = scale.T * w.T[:, None] * ~confounded[:, None, None]
    if _redundant(stack(trend.T, terms))[~confounded].any():
        raise DataError(
            f"{label}: the runs cannot identify its scale, whose {s} terms are linearly dependent "
            f"at these inputs. Use a simpler scale, or fix it with {fixed_scale()}."
        )
    terms, first = terms[:, : 0 if confounded.all() else s], q - s
    is_idle = np.zeros((p, first + terms.shape[1]), dtype=bool)  # terms that an output goes without
    is_idle[confounded, first:] = True
    if further.size:
        is_idle[:, h:first] = _redundant(stack(trend.T, terms, further))[:, h - first :]
    columns = stack(
        trend.T, further * ~is_idle[:, h:first, None], terms, (y - gamma * w).T[:, None]
    )
    lengths = np.linalg.norm(columns, axis=-1)
    ols = least_squares(columns)
    roots = np.ones(n) if weights is None else np.sqrt(weights)
    if (roots < 1).any():
        weighed = least_squares(columns * roots)
        change = np.linalg.solve(weighed.triangle, weighed.projection[..., None])[..., 0]
        ols.projection[:] += change
        ols.residual[:] -= (change[:, None] @ ols.basis)[:, 0]
    length = np.sqrt(np.vecdot(roots * ols.residual, roots * ols.residual))
    unmix = np.linalg.inv(ols.triangle)
    unmix[is_idle] = 0

    # Rounding alone leaves a residual in proportion to the terms that were added up.
    b = np.einsum("pij,pj->pi", unmix, ols.projection)
    sizes = np.linalg.norm(np.abs(y) + np.abs(gamma * w), axis=0)
    noise = SUM_ERROR * (sizes + np.vecdot(np.abs(b), lengths[:, :-1]))
    spread = np.where(length > noise, length, 0.0)
    if sd is not None:
        spread = np.maximum(spread, np.linalg.norm(roots[:, None] * sd, axis=0))
    columns[:, -1] /= np.where(spread > 0, spread, np.inf)[:, None]
    # NumPy rounds a product with a strided view differently, and a pickled view comes back whole.
    shared, own, centre = columns[0, :h].copy(), columns[:, h:].copy(), ols.projection.copy()
    return Regression(shared, own, unmix, centre, spread, confounded, first)


def _redundant(columns: Array) -> Mask:
    padded = np.concatenate([columns, np.zeros_like(columns[:, :1])], axis=1)
    lengths = np.linalg.norm(columns, axis=-1)
    left = least_squares(padded).triangle.diagonal(0, 1, 2)
    return (left <= REDUNDANT * lengths) | ~padded[:, :-1].any(axis=-1)
