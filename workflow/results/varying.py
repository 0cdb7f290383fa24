"""A result's varying effects, and what they add to new rows."""

from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.em.result import MapFit
from shrinkzoo.formulas import as_model_columns
from shrinkzoo.models.inputs.tables import Table, listed
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.terms.varying import INTERCEPT, columns_of, labels_in, multiplier_in, varying_table
from shrinkzoo.results.layout import SAMPLE, at_labels, role_of
from shrinkzoo.results.view import View


def effects_of(view: View, term: dict[str, Any]) -> Floats:
    """(draws, levels, responses), with the levels in the order of the term's record."""
    name = term["name"]
    if view.fit is not None:
        return view.fit.parameters[name].to_numpy()[None, :, None]
    assert view.layout is not None
    stored = view.layout.posterior.get(view.prefix + name)
    dim = next((str(dim) for dim in getattr(stored, "dims", ()) if role_of(dim).endswith("_level")), None)
    if stored is None or dim is None or (whole := at_labels(stored, {dim: pd.Index(term["levels"])})) is None:
        raise ValueError(f"result lacks the draws of {name}, or of some of its levels. Use the whole result.")
    return (
        view.layout.arrange(whole, *SAMPLE, dim, "response")
        .to_numpy()
        .reshape(len(view.beta), -1, view.beta.q)
    )


class NewVarying:
    """One term in new rows. A level that was not fitted has an effect of its own, with a mean of zero."""

    def __init__(self, view: View, term: dict[str, Any], table: pd.DataFrame) -> None:
        name = term["name"]
        labels = labels_in(table, term["factor"])
        self.multiplier = multiplier_in(table, name) - term["origin"]
        self.place = pd.Index(term["levels"]).get_indexer(labels)
        self.level_of = pd.factorize(labels)[0]
        effects = effects_of(view, term)
        self.effects = np.concatenate([effects, 0 * effects[:, :1]], axis=1)  # The place -1 is a new level's.
        self.name = name
        self.means = np.array(term["means"] or np.zeros(len(term["levels"])))
        self.centre = (self.means @ effects)[:, None]
        if view.fit is None:
            assert view.layout is not None
            self.ratio = view.layout.draws(f"{name}_ratio").to_numpy().ravel() * view.normal_variance
            doubt = np.zeros(len(term["levels"]))
        else:
            variance = np.ravel(view.fit.parameters[f"{name}_sd"] * term["scale"]) ** 2
            self.ratio = variance / (view.spread**2 if view.family.is_quadratic else 1.0)
            doubt = view.fit.parameters[f"{name}_doubt"].to_numpy()
        self.own = np.r_[doubt, 1.0][self.place] * (self.multiplier / term["scale"]) ** 2

    def mean(self, rows: slice) -> Floats:
        """(draws, those rows, responses)."""
        return self.effects[:, self.place[rows]] * self.multiplier[rows, None] - self.centre

    def variance(self, rows: slice) -> Floats:
        """(draws, those rows): about that mean, in units of a Gaussian response's noise."""
        return np.outer(self.ratio, self.own[rows])

    def overlap(self, fit: MapFit) -> Floats:
        """(rows, a mode's terms): how much of each one's column the fitted effects take up."""
        assert fit.uncertainty is not None
        taken = fit.uncertainty[f"{self.name}_overlap"].to_numpy()
        return np.r_[taken, 0 * taken[:1]][self.place] * self.multiplier[:, None] - self.means @ taken

    def deviates(self, rows: slice, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Standard normal, and the same for the rows of one level."""
        levels, level_of = np.unique(self.level_of[rows], return_inverse=True)
        by_level = rng.standard_normal((shape[0], len(levels), shape[2]))
        return by_level[:, level_of] * np.sign(self.multiplier[rows, None])


def new_varying(view: View, X: Any, given: Any, like: Table) -> list[NewVarying]:
    """``given`` is ``predict``'s argument. Without it, the factors are sought among X's columns."""
    terms = view.record.varying or []
    if not terms:
        if given is not None:
            raise ValueError("The model was fitted with no varying effects. Leave varying out.")
        return []
    factors = list(dict.fromkeys(term["factor"] for term in terms))
    if given is None:
        given = X.rename(columns=str) if isinstance(X, pd.DataFrame) else pd.DataFrame()
        needed = [name for factor in factors for name in columns_of(factor, given)]
        if not set(needed) <= set(given.columns):
            raise ValueError(
                f"The model has effects that vary by {listed(factors)}. Pass varying= for the new rows, as "
                "it was given to the factory. A label that was not fitted stands for a new level."
            )
        slopes = {
            term["name"]: as_model_columns(term["formula"], X, [slope]).loc[:, slope]
            for term in terms
            if term["formula"] and (slope := term["name"].rpartition("|")[0]) != INTERCEPT
        }
        given = given[[name for name in given if name in needed or "|" in name]].assign(**slopes)
    table = varying_table(given, like)
    if np.ndim(given) == 1 and len(factors) == 1:
        table.columns = factors
    return [NewVarying(view, term, table) for term in terms]
