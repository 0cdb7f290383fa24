"""Gather the fits from many starts into distinct modes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.em.result import MapFit, labelled


def best_with_modes(scored: list[tuple[float, MapFit]]) -> MapFit:
    """The best-scoring fit, with the table of modes. Fits that select the same features are one mode.

    Starts that did not converge are left out, unless none did.
    """
    scored = [pair for pair in scored if pair[1].converged] or scored
    by_selection: dict[bytes, list[tuple[float, MapFit]]] = {}
    for score, fit in sorted(scored, key=lambda pair: -pair[0]):
        by_selection.setdefault(fit.selected.tobytes(), []).append((score, fit))

    leaders = [group[0][1] for group in by_selection.values()]
    best = leaders[0]
    features = leaders[0].beta.get_index("feature")
    table = pd.DataFrame(
        {
            "score": [group[0][0] for group in by_selection.values()],
            "log_likelihood": [-fit.deviance / 2 for fit in leaders],
            "size": [int(fit.selected.sum()) for fit in leaders],
            "starts": [len(group) for group in by_selection.values()],
            "features": [tuple(features[fit.selected]) for fit in leaders],
        }
    ).rename_axis("mode")
    return replace(
        best,
        modes=table,
        mode_beta=xr.concat([fit.beta for fit in leaders], dim=table.index),
        frequency=labelled(np.mean([fit.selected for _, fit in scored], axis=0), feature=features),
    )
