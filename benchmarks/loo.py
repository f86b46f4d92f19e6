"""elpd_loo against a refit without each area, on Gilan, Scotland and milk.

The refits' densities share no code with the package's: each held-out effect's distribution comes
from dense algebra, and a count's density from a fine grid.

Run: python -m benchmarks.loo [gilan] [scotland] [milk]
"""

import sys
import time

import numpy as np
from scipy import special, stats

import bayes_sae as sae
from bayes_sae.bayes.nuts import sample
from tests import shared


def gilan():
    graph = sae.neighbours.from_edges(sae.datasets.load("gilan_edges"))
    formula = "insured ~ scale(households) + scale(pensioners)"
    return sae.GLMM(formula, sae.datasets.load("gilan"), area="county", effects=sae.BYM(graph))


def scotland():
    effects = sae.BYM2(sae.neighbours.from_edges(shared.table("scotland_edges.csv")))
    data = shared.table("scotland.csv")
    return sae.GLMM("observed ~ I(aff / 10)", data, area="id", exposure="expected", effects=effects)


def milk():
    return sae.FayHerriot("yi ~ C(MajorArea)", shared.table("milk.csv"), area="SmallArea", se="SD")


def held_out_eta(latent, posterior, i, step):
    """For some draws, the mean and SD of area i's η given the other areas' and the parameters."""
    (term,), (loading,) = latent.predictor.terms, latent.predictor.loadings
    means, precisions = latent.coefficient_priors.normal
    x = latent.predictor.matrix @ np.linalg.inv(latent.coefficient_priors.contrasts)
    eta, moments = posterior.eta(latent), []
    for s in range(0, posterior.n_draws, step):
        effect = term.covariance({k: v[s] for k, v in posterior.values.items()})
        row = np.linalg.inv(loading.covariance(effect) + (x / precisions) @ x.T)[i]
        moments.append([eta[s, i] - row @ (eta[s] - x @ means) / row[i], row[i] ** -0.5])
    return np.transpose(moments)


def brute_force(model, step=2):
    latent, found = model.latent, []
    for i, y in enumerate(latent.likelihood.observed):
        posterior = sample(latent.without([i]), 100 + i, progress=False).posterior
        mean, sd = held_out_eta(latent, posterior, i, step)
        if isinstance(model, sae.GLMM):
            # As a function of η, a count's density is a bump of this centre and width.
            size, width = latent.likelihood.sizes[i], (y + 0.5) ** -0.5
            grid, gap = np.linspace(-8, 8, 801, retstep=True)
            narrow = (sd < width)[:, None]
            unit = np.where(narrow, sd[:, None], width)
            eta = np.where(narrow, mean[:, None], np.log((y + 0.5) / size)) + unit * grid
            logs = stats.poisson.logpmf(y, size * np.exp(eta))
            logs += stats.norm.logpdf(eta, mean[:, None], sd[:, None])
            logs = special.logsumexp(logs, axis=1, b=unit * gap)
        else:
            logs = stats.norm.logpdf(y, mean, np.hypot(sd, model.data["SD"].iloc[i]))
        found.append(special.logsumexp(logs, b=1 / len(logs)))
    return np.array(found)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["gilan", "scotland", "milk"]:
        fit = {"gilan": gilan, "scotland": scotland, "milk": milk}[name]().fit(seed=1)
        start = time.process_time()
        found = fit.criteria()
        middle = time.process_time()
        exact = brute_force(fit.model)
        ratio = (time.process_time() - middle) / (middle - start)
        print(
            f"{name}: elpd_loo {found['elpd_loo']:.2f} ({found['loo_method']}), refits "
            f"{exact.sum():.2f} in {ratio:.0f} times the CPU time, plain PSIS "
            f"{fit._pointwise.elpd_loo.sum():.2f}; largest difference for an area "
            f"{np.abs(fit.loo.elpd - exact).max():.2f}"
        )
