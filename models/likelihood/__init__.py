"""A likelihood that solvers know only as a graph: a family with no closed form, or the user's own model."""
