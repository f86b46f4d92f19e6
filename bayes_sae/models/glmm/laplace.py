"""A GLMM fitted by the nested Laplace approximation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from bayes_sae.models.diagnostics import Diagnostics
from bayes_sae.models.glmm.fit import GLMMFit

if TYPE_CHECKING:
    from bayes_sae.bayes.posterior import Posterior
    from bayes_sae.latent.model import LatentModel
    from bayes_sae.models.glmm.model import GLMM


def fit_laplace(
    model: "GLMM", seed: int, *, draws: int | None = None, progress: bool | None = None
) -> "LaplaceFit":
    """Draws from the approximate posterior."""
    from bayes_sae.bayes.laplace import approximate

    run = approximate(model.latent, seed, draws=draws, progress=progress)
    diagnostics = Diagnostics(not run.problems, run.problems, run.figures)
    return LaplaceFit(
        model=model, method="laplace", seed=seed, diagnostics=diagnostics, posterior=run.posterior
    )


@dataclass(repr=False, eq=False, kw_only=True)
class LaplaceFit(GLMMFit):
    """The result of ``GLMM.fit(method="laplace")``. Cross-validation refits it the same way."""

    def _refit(self, latent: "LatentModel", seed: int) -> tuple["Posterior", tuple[str, ...]]:
        from bayes_sae.bayes.laplace import approximate

        run = approximate(latent, seed, draws=self.posterior.n_draws, progress=False)
        return run.posterior, run.problems
