"""How far the coefficients move when some observations are left out (Cook 1977).

With θ held, the latent vector's conditional is normal, or taken to be so at its mode. Leaving rows
out is then a small update of its covariance, and nothing is fitted again.
"""

import numpy as np
from scipy import sparse

from bayes_sae.errors import LimitError, SpecificationError
from bayes_sae.latent.conditional import Conditional
from bayes_sae.latent.mode import LaplaceMarginal, expansion
from bayes_sae.latent.model import LatentModel, has_dependent_rows
from bayes_sae.numerics.expression import concatenate, variable
from bayes_sae.numerics.program import Program

MOST_VALUES = 6_000


def deletions(
    model: LatentModel, theta: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (groups, coefficients) changes without each group, and the coefficients' covariance."""
    if has_dependent_rows(model):
        raise SpecificationError("Influence needs observations whose errors are independent.")
    if model.size > MOST_VALUES:
        raise LimitError(
            f"Influence uses a dense matrix, and takes at most {MOST_VALUES:,} effects and "
            f"coefficients; this model has {model.size:,}."
        )
    marginal = LaplaceMarginal(model)
    marginal.latent_mode(theta)
    fitted, right = model.loading.times(marginal.x), variable(model.size)
    pseudo = expansion(model, fitted + 0 * right[:1])
    factor = Conditional.given(model, *pseudo).factor
    solved = factor.solve(concatenate([right, np.zeros(factor.plan.size - model.size)]))
    precision, score = Program([model.theta, right], list(pseudo))(theta, np.zeros(model.size))
    thetas = np.tile(theta, (model.size, 1))
    (covariance,) = Program([model.theta, right], [solved[: model.size]])(
        thetas, np.eye(model.size)
    )
    loading, first = model.loading.sparse, model.loading.first_coefficient
    score, changes = score - precision * fitted, []
    for rows in np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]):
        own = sparse.csr_array(loading[rows])
        used = np.unique(own.indices)
        a = own[:, used].toarray()
        left = np.eye(len(used)) - (a.T * precision[rows]) @ a @ covariance[np.ix_(used, used)]
        changes.append(
            -covariance[first:, used] @ np.linalg.lstsq(left, a.T @ score[rows], 1e-12)[0]
        )
    rotation = model.rotation
    return np.array(changes) @ rotation.T, rotation @ covariance[first:, first:] @ rotation.T
