"""Real data sets."""

from importlib.resources import as_file, files
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo import graphs
from shrinkzoo.datasets.dataset import Dataset
from shrinkzoo.datasets.download import read_r_data
from shrinkzoo.models.inputs.scalars import as_choice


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


def load_golub() -> Dataset:
    """Expression of 3051 genes in 38 leukaemia patients, 11 of them with the acute myeloid form."""
    X = _bundled("golub.csv.gz")
    return Dataset(
        y=X.pop("aml"),
        X=X,
        description=(
            "Expression of 3051 genes in 38 patients; y is 1 for the 11 with acute myeloid leukaemia and 0 "
            "for acute lymphoblastic. Rows are sorted by outcome. These data stand in for the arthritis "
            "data of Griffin and Brown (2005), which are not available.\n"
            "Golub et al. (1999), Science 286:531. From the R package multtest 2.54.0 (LGPL)."
        ),
    )


def load_p53(*, log: bool = False) -> Dataset:
    """Mutation of p53 in 50 cell lines, with 4301 genes in 308 overlapping pathways. Downloads once.

    The intensities are very skewed: ``log=True`` gives their base-2 logarithms.
    """
    raw = read_r_data("pathway.dat.RData")["pathway.dat"]
    X = _frame(raw["expression"])
    measured = set(X.columns)
    return Dataset(
        X=np.log2(X) if log else X,
        y=pd.Series(np.asarray(raw["mutation"], dtype=int), X.index, name="mutant"),
        groups={
            str(name): [str(g) for g in genes if g in measured] for name, genes in raw["pathways"].items()
        },
        description=(
            "Expression of 4301 genes in 50 cancer cell lines; y is 1 for the 33 with mutant p53. The 308 "
            "pathways overlap, three repeat another, and their unmeasured genes are left out. Rows are "
            "sorted by outcome. These data stand in for the glioblastoma data of Ročková and Lesaffre "
            "(2014), which are not available.\n"
            "Subramanian et al. (2005), PNAS 102:15545. From the R package grpregOverlap 2.2-0 (GPL-3); "
            "the gene sets are MSigDB's, which has its own terms."
        ),
    )


def load_birthwt(response: str = "bwt") -> Dataset:
    """189 births, with 16 predictors in 8 groups. Downloads once.

    ``response`` is "bwt", the weight in kilograms, or "low", whether it is under 2.5 kg.
    """
    response = as_choice(response, "response", ["bwt", "low"])
    raw = read_r_data("Birthwt.RData")["Birthwt"]
    X = _frame(raw["X"]).reset_index(drop=True)
    return Dataset(
        X=X,
        y=pd.Series(np.asarray(raw[response]), name=response),
        groups=pd.Series(_texts(raw["group"]), X.columns.rename("feature"), name="group"),
        description=(
            "189 births. The mother's age and weight are cubic polynomials, and each other factor's "
            "indicator columns form a group.\n"
            "Hosmer and Lemeshow (1989). From the R package grpreg 3.6.0 (GPL-3)."
        ),
    )


def load_hopx() -> Dataset:
    """Expression of the Hopx gene in four tissues of 29 rat strains, with 770 markers. Downloads once."""
    markers = read_r_data("MAP.file.rda")["MAP.file"]
    names = pd.Index(_texts(markers["SNPName"]), name="feature")
    chromosome = pd.Series([str(int(number)) for number in markers["Chr"]], names, name="group")
    y = read_r_data("data.Y.Hopx.rda")["data.Y.Hopx"]
    return Dataset(
        X=pd.DataFrame(read_r_data("data.X.rda")["data.X"].to_numpy(float), columns=names.rename(None)),
        y=pd.DataFrame(y.to_numpy(float), columns=_texts(y.columns)),
        groups=chromosome,
        features=pd.DataFrame({"chromosome": chromosome, "position": markers["Posn"].to_numpy(float)}),
        description=(
            "Expression of Hopx in the adrenal gland, fat, heart and kidney of 29 inbred rat strains, and "
            "770 markers grouped by chromosome. 39 markers are exact copies of another.\n"
            "Heinig et al. (2010) and Petretto et al. (2010), as cited by Liquet et al. (2017). From the R "
            "package R2GUESS 2.0 (GPL-3)."
        ),
    )


def load_mice(trait: str = "Biochem.HDL") -> Dataset:
    """One trait of the heterogeneous stock mice, with 10,346 markers in map order. Downloads once.

    Mice without that trait are left out. ``covariates`` holds sex, and ``graph`` the chain of markers.
    """
    raw = read_r_data("mice.RData")
    mice = raw["mice.pheno"]
    markers = raw["mice.map"]
    X = _frame(raw["mice.X"])
    numeric = _texts(mice.select_dtypes("number"))
    traits = [name for name in numeric if name.startswith(("Bio", "Obes")) and ".Date" not in name]
    trait = as_choice(trait, "trait", traits)
    y = pd.Series(mice[trait].to_numpy(float, na_value=np.nan), X.index, name=trait)
    measured = y.notna()
    place = {"chromosome": _texts(markers["chr"]), "position_Mb": markers["mbp"].to_numpy(float)}
    features = pd.DataFrame(place, X.columns.rename("feature"))
    return Dataset(
        X=X[measured],
        y=y[measured],
        covariates=pd.DataFrame({"male": (mice["GENDER"] == "M").to_numpy(float)}, X.index)[measured],
        groups=features["chromosome"].rename("group"),
        graph=graphs.chain(X.columns, features["chromosome"]),
        features=features,
        description=(
            f"{trait} in {measured.sum()} of 1814 heterogeneous stock mice, and allele counts at 10,346 "
            "markers. The mice are related and share cages. These data stand in for the Framingham data of "
            "Pungpapong et al. (2013), which are not public.\n"
            "Valdar et al. (2006), Nature Genetics 38:879. From the R package BGLR 1.1.4 (GPL-3)."
        ),
    )


def load_locus() -> Dataset:
    """1001 human variants in one region, and a trait simulated from three of them. Downloads once."""
    raw = read_r_data("N3finemapping.RData")["N3finemapping"]
    position = np.asarray(raw["pos"], dtype=int)
    names = pd.Index([f"19:{each}" for each in position], name="feature")
    return Dataset(
        X=pd.DataFrame(np.asarray(raw["X"], dtype=float), columns=names.rename(None)),
        y=pd.Series(np.asarray(raw["Y"])[:, 0], name="trait"),
        features=pd.DataFrame({"chromosome": "19", "position_Mb": position / 1e6}, names),
        beta=pd.Series(np.asarray(raw["true_coef"])[:, 0], names, name="beta"),
        sigma=float(np.sqrt(np.asarray(raw["residual_variance"])[0])),
        description=(
            "Centred allele counts of 574 people at 1001 variants on chromosome 19, each named by its "
            "position. The genotypes are real, and the trait is simulated.\n"
            "Wang et al. (2020), JRSS B 82:1273. From the R package susieR 0.16.5 (BSD-3)."
        ),
    )


def _frame(matrix: Any) -> pd.DataFrame:
    """From an R matrix."""
    frame = matrix.to_pandas()
    return pd.DataFrame(frame.to_numpy(float), _texts(frame.index), _texts(frame.columns))


def _texts(names: Any) -> list[str]:
    """R's strings as Python's own."""
    return list(map(str, names))
