"""Plots of estimates, fits, graphs and comparisons.

Each returns a Matplotlib ``Figure``. All but `trace` and `trends` draw into ``ax=``, if given.
"""

from bayes_sae.reporting.plots.areas import against_direct, cv_by_size, intervals, shrinkage
from bayes_sae.reporting.plots.checks import (
    comparison,
    influence,
    misfit,
    predictive_check,
    qq,
    residuals,
    trace,
)
from bayes_sae.reporting.plots.effects import effect
from bayes_sae.reporting.plots.graph import neighbour_graph
from bayes_sae.reporting.plots.maps import choropleth, cv_map, exceedance_map
from bayes_sae.reporting.plots.series import trends

__all__ = [
    "against_direct",
    "choropleth",
    "comparison",
    "cv_by_size",
    "cv_map",
    "effect",
    "exceedance_map",
    "influence",
    "intervals",
    "misfit",
    "neighbour_graph",
    "predictive_check",
    "qq",
    "residuals",
    "shrinkage",
    "trace",
    "trends",
]
