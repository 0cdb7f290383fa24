"""How effects follow a change in their prior's scale.

Given many small effects their scale is all but fixed, and they in turn are held by it. So a move on the scale
takes them along (Yu and Meng 2011): in proportion where the data cannot see them, and hardly at all where the
data have pinned them. With x = (effect / error)**2, it keeps x + log(x) - 2 log(scale) as it is.
"""

from typing import Any

import numpy as np
from scipy import special

from shrinkzoo.models.numerics.arrays import Floats


def followed(effects: Floats, errors: Any, change: Any) -> tuple[Floats, float]:
    """The effects after the log of their scale rises by ``change``, and the log Jacobian of that map."""
    log_x = 2 * np.log(np.maximum(np.abs(effects) / errors, 1e-300))
    x = np.exp(log_x)
    total = x + log_x + 2 * change
    new_x = special.wrightomega(total)
    # Each form would lose its digits at the other end.
    log_factor = (np.where(new_x > 1, np.log(np.maximum(new_x, 1)), total - new_x) - log_x) / 2
    return effects * np.exp(log_factor), float(np.sum(log_factor + np.log1p(x) - np.log1p(new_x)))
