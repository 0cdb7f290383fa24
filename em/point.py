"""A mode as a point of its PyMC model, and the model's own log density there."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.traversal import ancestors

from shrinkzoo.em.result import MapFit, labelled
from shrinkzoo.models.columns.tensors import Snapshot
from shrinkzoo.models.numerics.memo import Later
from shrinkzoo.models.record import Record
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.surroundings.linear import replaced
from shrinkzoo.models.surroundings.unit import units_of


def with_point(fit: MapFit, description: Description, others: Mapping[str, Any]) -> MapFit:
    """Complete what an algorithm gave. ``others`` are the variables that it moved beside the effects."""
    design = description.design
    family = design.family
    own = {
        name: others[key]
        for name in design.likelihood.parameters.variables
        if (key := description.prefix + name) in others
    }
    names = [name for term in design.normal_terms for name in term.reserved]
    of_terms = {name: others[key] for name in names if (key := description.prefix + name) in others}
    known = design.likelihood.parameters.held | own
    if family.spread_name in known or "sigma" in known:
        spread = float(known[family.spread_name or "sigma"])
        glm = None if family.spread_name is None else spread ** (family.phi_power or 1)
        fit = replace(fit, sigma=spread if family.has_noise_scale else None, dispersion=glm)
    values = {
        name: np.asarray(
            (own | of_terms).get(name, fit.hyperparameters.get(name, getattr(fit, name, None))),
            dtype=rv.dtype,
        )
        for name, rv in description.variables.items()
    }
    if description.is_separate and "included" in values:
        values["included"] = (fit.beta.to_numpy().T != 0).astype(np.int8)
    parameters = {}
    if family.own and set(own) == set(design.likelihood.parameters.variables):
        found = values | design.ordered(values)
        for each in design.likelihood.parameters.learned:
            axis = {} if each.labels is None else {str(each.labels.name): each.labels}
            parameters[each.name] = labelled(found[each.name], **axis)
    about = replace(description.record, notes=Record.from_text(fit.about).notes).to_text()
    point = {description.variables[name].name: value for name, value in values.items()}
    return replace(fit, parameters=parameters, point=dict(others) | point, about=about)


def log_density_at(model: pm.Model, point: Mapping[str, Any], factors: list[str]) -> Later[float]:
    """Building the graph takes longer than many fits, so it waits. The data are those of now."""
    data = {each.name: value for each, value in Snapshot(model.data_vars).values.items()}
    known_units = units_of(model)

    def compute() -> float:
        plain = remove_value_transforms(model)  # A copy.
        for name, then in data.items():
            plain[name].set_value(then, borrow=True)
        density = plain.logp([plain[name] for name in factors])
        units = [each for each in ancestors([density]) if each.owner and each.owner.op in known_units]
        density = replaced(
            density, {each: pt.constant(known_units[each.owner.op], dtype=float) for each in units}
        )
        inputs = [each for each in plain.value_vars if each.name in point]
        function = pm.pytensorf.compile(inputs, density, mode="FAST_COMPILE", on_unused_input="ignore")
        with np.errstate(all="ignore"):
            return float(function(*(point[each.name] for each in inputs)))

    return Later(compute)
