"""Real data sets."""

from importlib.resources import as_file, files
from typing import Any

import pandas as pd

from shrinkzoo.datasets.dataset import Dataset


def _bundled(name: str, **options: Any) -> pd.DataFrame:
    with as_file(files("shrinkzoo.datasets.bundled") / name) as path:
        return pd.read_csv(path, **options)


def load_listeria() -> Dataset:
    """Survival of 116 mice after Listeria infection, with 264 marker effects in 38 groups."""
    X = _bundled("listeria_design.csv")
    return Dataset(
        y=X.pop("survived"),
        X=X,
        groups=_bundled("listeria_groups.csv", index_col="feature")["group"],
        features=_bundled("listeria_features.csv", index_col="feature", dtype={"chromosome": str}),
        description=(
            "116 female F2 mice (BALB/cByJ x C57BL/6ByJ) infected with Listeria monocytogenes; y is 1 for "
            "the 35 that survived. Each autosomal marker has an additive and a dominance column, from "
            "genotype probabilities: c5.25.5a is the additive one at 25.5 cM on chromosome 5. A group is "
            "one kind of effect on one chromosome. The two X markers have no group.\n"
            "Boyartchuk et al. (2001), Nature Genetics 27:259. From the R package qtl 1.58 (GPL-3)."
        ),
    )
