"""The one block solver, beside the same Gaussian worked out in full."""

import numpy as np
import pytest
from scipy import stats

from helpers.proofs import Z_LIMIT
from shrinkzoo.models.numerics.block import block_evidence, block_of, draw_block, ridge, unexplained


@pytest.mark.parametrize("stretch", [[1.0], [2.0, 2.0], [0.5, 3.0]])
@pytest.mark.parametrize(("size", "n"), [(4, 8), (9, 3), (6, 5), (2, 4), (31, 40)])
def test_a_block_in_either_dimension(size, n, stretch):
    """The first column is out, and the last is unshrunk."""
    rng, stretch, q = np.random.default_rng(0), np.array(stretch), len(stretch)
    columns, residual = rng.normal(size=(size, n)), rng.normal(size=(q, n))
    variance, root = np.r_[0, rng.uniform(0.2, 2, size - 1)], rng.uniform(0.5, 2, n)
    block = block_of(columns, np.arange(size), variance, root, stretch, size - 1)
    assert block.uppers.shape[1] == min(size - 1, n)
    draws = np.zeros((2000, size, q))
    for coef in draws:
        draw_block(rng, block, residual, coef)
    assert not draws[:, 0].any()

    evidence = squares = 0.0
    x = columns[1:]
    for c, r in enumerate(residual):
        prior = variance[1:] * np.r_[np.full(size - 2, stretch[c]), 1]
        covariance = np.diag(root**-2) + x.T * prior @ x
        evidence += (
            stats.multivariate_normal.logpdf(r, cov=covariance) - stats.norm.logpdf(r, 0, 1 / root).sum()
        )
        squares += r @ np.linalg.solve(covariance, r)
        precision = x * root**2 @ x.T + np.diag(1 / prior)
        mean = np.linalg.solve(precision, x @ (root**2 * r))
        white = (draws[:, 1:, c] - mean) @ np.linalg.cholesky(precision)
        moments = np.c_[white, white**2 - 1]
        assert np.abs(moments.mean(axis=0) / stats.sem(moments)).max() < Z_LIMIT
        centre = rng.normal(size=size - 1)
        mode = mean + np.linalg.solve(precision, centre * block.sd / prior)
        np.testing.assert_allclose(ridge(block, c, root * r, centre) * block.sd, mode)
    assert block_evidence(block, residual) == pytest.approx(evidence)
    assert unexplained(block, residual) == pytest.approx(squares)
