"""The prior on a core's rows: how they vary along their mode."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

_BANDS = 20
# A row's own variance is believed as much as this many samples of the mode's average.
_ROW_POOLING = 6.0
_LONGEST_DENSE = 400
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class RowPrior:
    """Independent rows with these variances, or on an ordered mode independent frequencies."""

    variances: np.ndarray
    is_ordered: bool

    @classmethod
    def start(cls, size: int, is_ordered: bool, variance: float = 1.0) -> RowPrior:
        """No preference among rows, or a mild one for slow change."""
        profile = np.ones(size)
        if is_ordered:
            profile /= 1 + 150 * (1 - np.cos(np.pi * np.arange(size) / size))
        return cls(profile * (variance / profile.mean()), is_ordered)

    @classmethod
    def like(cls, other: RowPrior, is_ordered: bool) -> RowPrior:
        """A start of the same size and mean variance."""
        return cls.start(len(other.variances), is_ordered, float(other.variances.mean()))

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """Rows in the basis where the prior makes them independent."""
        return scipy.fft.dct(rows, axis=0, norm="ortho", workers=1) if self.is_ordered else rows

    def backward(self, rows: np.ndarray) -> np.ndarray:
        return scipy.fft.idct(rows, axis=0, norm="ortho", workers=1) if self.is_ordered else rows

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        whitened: np.ndarray = self.forward(rows) / np.sqrt(self.variances)[:, None]
        return whitened

    def coverage(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Eigenvalues and eigenvectors, among whitened rows, of each slice's observed share.

        None stands for the identity, which is exact if unordered and close if the shares are even.
        """
        if not self.is_ordered:
            return shares * self.variances, None
        if len(shares) > _LONGEST_DENSE or shares.min() > 0.4 * shares.mean():
            return shares.mean() * self.variances, None
        basis = self.backward(np.diag(np.sqrt(self.variances)))
        strengths, vectors = np.linalg.eigh(basis.T @ (shares[:, None] * basis))
        return np.maximum(strengths, 1e-10 * strengths[-1]), vectors

    def learned(self, moments: np.ndarray, samples: int) -> RowPrior:
        """The prior that suits the whitened rows' second moments, each a mean of `samples`."""
        variances = self.variances * moments
        if self.is_ordered:
            # Bands widen with frequency, and each holds enough samples to estimate.
            count = min(_BANDS, 2 + len(moments) * samples // 8)
            edges = np.unique(np.geomspace(1, len(moments) + 1, count).round().astype(int)) - 1
            widths = np.diff(edges)
            variances = np.repeat(np.add.reduceat(variances, edges[:-1]) / widths, widths)
        else:
            pooled = _ROW_POOLING * variances.mean()
            variances = (samples * variances + pooled) / (samples + _ROW_POOLING)
        least = _LEAST_VARIANCE * max(variances.max(), _LEAST_VARIANCE)
        return replace(self, variances=np.maximum(variances, least))


def order_score(rows: np.ndarray) -> float:
    """How alike neighbouring rows are, in standard deviations above the same rows shuffled."""
    if len(rows) < 4:
        return 0.0
    rows = rows - rows.mean(axis=0)
    _, weights, basis = np.linalg.svd(
        rows if len(rows) <= rows.shape[1] else np.linalg.qr(rows, "r"), full_matrices=False
    )
    # Few enough directions that they cannot span every ordering of the rows.
    count = min(int(np.count_nonzero(weights > 0.02 * weights[0])), max(1, len(rows) // 4))
    if count == 0:
        return 0.0
    directions = rows @ (basis[:count].conj().T / weights[:count])
    likeness = np.vdot(directions[1:], directions[:-1]).real + count / len(rows)
    return float(likeness * np.sqrt(len(rows) / count))
