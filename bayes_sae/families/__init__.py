"""Distributions of counts."""

from bayes_sae.families.base import Family
from bayes_sae.families.binomial import Bernoulli, BetaBinomial, Binomial
from bayes_sae.families.discrete_weibull import DiscreteWeibull
from bayes_sae.families.negative_binomial import NegativeBinomial
from bayes_sae.families.poisson import HurdlePoisson, Poisson, ZeroInflatedPoisson

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Poisson(),
        NegativeBinomial(),
        ZeroInflatedPoisson(),
        HurdlePoisson(),
        DiscreteWeibull(),
        Binomial(),
        Bernoulli(),
        BetaBinomial(),
    )
}

__all__ = ["FAMILIES", "Family"]
