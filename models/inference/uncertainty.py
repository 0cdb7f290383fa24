"""What a mode keeps for its intervals, since it does not keep the data."""

import numpy as np
import xarray as xr

from shrinkzoo.models.inference import dense, sparse
from shrinkzoo.models.inference.linearised import Linearised


def uncertainty_of(responses: list[Linearised], least_spreads: list[float], *, is_sparse: bool) -> xr.Dataset:
    """For each ``outcome`` (response), in original units:

    - A new row's linear predictor is the mode's plus ``(x - centre) @ shift``, with the variance
      ``|(x - centre) @ root|**2 + rest``. Here x holds the features at ``position``, then a 1 for any
      intercept, then the covariates.
    - ``spread`` is sigma or the dispersion, with ``df`` degrees of freedom.

    ``least_spreads`` are prior-free estimates of it in working units.
    """
    design = responses[0].design
    method = sparse if is_sparse else dense
    position = np.sort(method.features_to_keep(responses))
    terms = np.r_[position, design.p : len(design.columns)]
    doubts = [method.doubt_of(*each, terms) for each in zip(responses, least_spreads, strict=True)]
    shift, root, rest, spread, df = (np.array(values) for values in zip(*doubts, strict=True))
    y_scale = np.array([each.design.likelihood.unit for each in responses])
    unit = np.array([each.design.unit[terms] for each in responses])
    return xr.Dataset(
        {
            "position": ("kept", position),
            "centre": ("term", design.columns.centre[terms]),
            "shift": (("outcome", "term"), shift * unit),
            "root": (("outcome", "term", "component"), root * unit[:, :, None]),
            "rest": ("outcome", rest * y_scale**2),
            "spread": ("outcome", spread * y_scale),
            "df": ("outcome", df),
        }
    )
