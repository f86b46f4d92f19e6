"""Prediction over a census: one streaming engine for Bayesian, EB and ELL estimates.

Describe the fitted model as a `predictor.CensusPredictor`, then call `engine.census_estimates` for
`Estimates`, or `engine.census_draws` for the bare arrays. `covariates.compare_covariates` checks
the survey against the census.
"""
