"""A latent Gaussian model as a PyMC graph, from the same description that the kernels run."""

from bayes_sae.bayes.compat import prepare_pymc

prepare_pymc()
