"""The data as kernels take them. A tall Gaussian problem is rotated, so that a sweep does not depend on n."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.columns import for_kernels
from shrinkzoo.models.data.design import LOG_SPREAD_SD, Design
from shrinkzoo.samplers.common.likelihood import CODES, Response
from shrinkzoo.samplers.common.problem import Problem


@dataclass(frozen=True, eq=False)
class Rotation:
    """Rotating the rows changes no sum of products, and leaves a row for each column and each response."""

    basis: Floats
    columns: Floats

    @classmethod
    def of(cls, design: Design, q: int) -> "Rotation | None":
        """None where it does not apply or would not help."""
        if not design.family.is_quadratic or len(design.columns) + q >= design.n:
            return None
        basis, triangle = scipy.linalg.qr(np.asarray(design.columns).T, mode="economic", check_finite=False)
        return cls(basis, np.ascontiguousarray(np.pad(triangle, ((0, q), (0, 0))).T))

    def apply(self, target: Floats) -> Floats:
        """``target`` is (responses, n)."""
        inside = target @ self.basis
        return np.hstack([inside, np.linalg.qr((target - inside @ self.basis.T).T, mode="r").T])


class KernelData:
    """One response's ``Problem``. ``columns`` is the design's own, in a form that the kernel can read."""

    def __init__(self, design: Design, columns: Any) -> None:
        self.design = design
        self.rotation = Rotation.of(design, 1)
        mean, variance = design.unshrunk_prior()
        self.problem = Problem(
            response=self._response(design.offset),
            columns=for_kernels(columns) if self.rotation is None else self.rotation.columns,
            norms=design.norms,
            unshrunk_mean=mean,
            unshrunk_log_variance=np.log(variance),
            learns_spread=design.spread is None,
            log_spread_mean=float(np.log(design.y_spread)),
            log_spread_sd=LOG_SPREAD_SD,
        )

    def _response(self, offset: Floats) -> Response:
        design = self.design
        code = CODES[self.design.family.name]
        if self.rotation is None:
            return Response(code, design.y, design.trials, offset)
        (y,) = self.rotation.apply((design.y - offset)[None])
        return Response(code, y, np.ones(len(y)), np.zeros(len(y)), design.n - len(y))

    def at(self, offset: Floats | None) -> Problem:
        """The problem at the current value of an offset tensor, if there is one."""
        if offset is None:
            return self.problem
        return self.problem._replace(response=self._response(offset / self.design.y_scale))
