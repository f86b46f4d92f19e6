"""Priors, and the parameters that they are placed on."""

from bayes_sae.priors.parameter import Parameter, Values
from bayes_sae.priors.prior import Prior, shrunk_by

__all__ = ["Parameter", "Prior", "Values", "shrunk_by"]
