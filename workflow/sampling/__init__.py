"""Drawing from a posterior: through ``pm.sample``, or by running the chains directly."""

from shrinkzoo.sampling.run import sample

__all__ = ["sample"]
