"""A tall Gaussian problem is rotated, so that a sweep does not depend on n."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.design import Design


@dataclass(frozen=True, eq=False)
class Rotation:
    """Rotating the rows changes no sum of products, and leaves a row for each column and each response."""

    basis: Floats
    columns: Floats

    @classmethod
    def of(cls, design: Design, q: int) -> "Rotation | None":
        """None where it does not apply or would not help."""
        if not design.likelihood.has_equal_noise or len(design.columns) + q >= design.n:
            return None
        basis, triangle = scipy.linalg.qr(np.asarray(design.columns).T, mode="economic", check_finite=False)
        return cls(basis, np.ascontiguousarray(np.pad(triangle, ((0, q), (0, 0))).T))

    def apply(self, target: Floats) -> Floats:
        """``target`` is (responses, n)."""
        inside = target @ self.basis
        return np.hstack([inside, np.linalg.qr((target - inside @ self.basis.T).T, mode="r").T])
