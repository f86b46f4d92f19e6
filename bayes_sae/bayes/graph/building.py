"""The graph of a whole model.

Its parameters and its response are PyMC's own distributions wherever those exist. Coefficients and
effects are slices of one vector, ``latent``, which has their true prior as its density and its
generator. Its transform is the default engine's whitening, so any sampler meets a posterior that is
nearly a unit normal. A transform changes no density, so it stays right whatever the user adds.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.raise_op import Assert
from scipy.sparse.linalg import LinearOperator, lsqr

from bayes_sae.bayes.datasets import FINGERPRINT, LATENT, fingerprint, level_dimension
from bayes_sae.bayes.graph.operations import Recorded, Recording, Translator
from bayes_sae.bayes.graph.variables import random_variable, unbounded
from bayes_sae.bayes.prior_draws import LatentPrior
from bayes_sae.bayes.target import whitening
from bayes_sae.latent.conditional import row_densities
from bayes_sae.latent.counts import CountLikelihood
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import is_recorded, variable
from bayes_sae.numerics.program import Program

_OBSERVATION = "observation"
_FIXED = (
    "The density of y is known only for the data that the model was built with. For other data, "
    "build the model again."
)


class _Parts:
    """The recordings of a model. ``source`` gives the model again in another process."""

    def __init__(self, source: Callable[[], LatentModel]) -> None:
        self.source = source

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parts, (self.source,)

    @cached_property
    def model(self) -> LatentModel:
        return self.source()

    @cached_property
    def _target(self) -> Any:
        return whitening(self.model)

    @cached_property
    def _prior(self) -> LatentPrior:
        return LatentPrior(self.model)

    @cached_property
    def _values(self) -> Program:
        return Program([self.model.theta], [*self.model.values.values(), np.zeros(1)])

    def whitened(self) -> Recording:
        return [self.model.theta, self._target.z], [self._target.x, self._target.jacobian]

    def prior(self) -> Recording:
        model, x = self.model, variable(self.model.size)
        density = model.log_prior(x) + model.log_heavy_tails(x) + model.log_prior_constant
        return [model.theta, x], [density]

    def densities(self) -> Recording:
        beta, eta = variable(len(self.model.origin)), variable(len(self.model.offset))
        return [self.model.theta, beta, eta], [row_densities(self.model, beta, eta)]

    def draw_latent(self, theta: np.ndarray, _: Any, rng: Any = None, size: Any = None) -> Any:
        shape = tuple(size) if size is not None else theta.shape[:-1]
        thetas = np.broadcast_to(theta[..., :-1], (*shape, self.model.n_free))
        return self._prior.draw(thetas.reshape(int(np.prod(shape)), -1), rng).reshape(*shape, -1)

    def draw_response(
        self, theta: np.ndarray, beta: Any, eta: np.ndarray, rng: Any = None, size: Any = None
    ) -> np.ndarray:
        found = self._values(theta.reshape(-1, theta.shape[-1])[:, :-1])
        values = dict(zip(self.model.values, found, strict=False))
        return self.model.likelihood.draw(rng, eta.reshape(-1, eta.shape[-1]), values).reshape(
            eta.shape
        )


class _Unwhitened(Op):
    """The least z that gives x. Samplers need it only for their starting points."""

    def __init__(self, whiten: Recorded) -> None:
        self._whiten = whiten

    def make_node(self, theta: Any, x: Any) -> Apply:  # type: ignore[override]
        return Apply(self, [theta, x], [pt.vector(dtype="float64", shape=(self._whiten.size - 1,))])

    def run(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        n, size = len(theta), len(x)
        at = np.append(theta, np.zeros(size))
        centre = self._whiten.run(at)[:-1]
        linear = LinearOperator(
            (size, size),
            lambda z: self._whiten.run(np.append(theta, z))[:-1] - centre,
            lambda w: self._whiten.adjoint.run(np.concatenate([at, w, [0.0]]))[n : n + size],
            dtype=float,
        )
        return lsqr(linear, x - centre, atol=1e-12, btol=1e-12, iter_lim=20 * size)[0]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.run(*inputs)


@numba_funcify.register(_Unwhitened)
def _for_numba(op: _Unwhitened, node: Any = None, **_: Any) -> Any:
    import numba

    def run(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        return op.run(theta, x)

    @numba.njit
    def unwhitened(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        with numba.objmode(z="float64[::1]"):
            z = run(theta, x)
        return z

    return unwhitened


class _Whitening(Transform):
    name = "whitened"
    ndim_supp = 1

    def __init__(self, whiten: Recorded) -> None:
        self._whiten = whiten

    def forward(self, value: Any, *inputs: Any) -> Any:
        return _Unwhitened(self._whiten)(inputs[-2][:-1], value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._whiten.of(inputs[-2][:-1], value)[:-1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._whiten.of(inputs[-2][:-1], value)[-1]


def build_graph(
    source: Callable[[], LatentModel], labels: np.ndarray, identity: LatentModel
) -> Any:
    """The PyMC model, whose observations carry these labels. Its traces name ``identity``."""
    parts = _Parts(source)
    model = parts.model
    predictor, rows = model.predictor, model.likelihood.rows
    coords = {"term": predictor.names, _OBSERVATION: labels, f"{LATENT}_element": range(model.size)}
    coords |= dict(map(level_dimension, predictor.terms))
    coords |= {f"{p.name}_level": range(p.size) for p in model.parameters if p.size > 1}
    with pm.Model(coords=coords) as graph:
        translate = Translator(_data(model))
        variables = {
            p.name: random_variable(p, f"{p.name}_level" if p.size > 1 else None)
            for p in model.parameters
        }
        values = {p.name: translate.record(variables[p.name], p.size) for p in model.parameters}
        # The last element is spare, so that θ is never empty.
        free = [unbounded(p, variables[p.name]) for p in model.parameters]
        theta = pt.specify_shape(pt.concatenate([*free, pt.zeros(1)]), (model.n_free + 1,))
        x = translate.record(_latent(parts, theta), model.size)
        beta = pm.Deterministic("beta", translate(model.coefficients(x)), dims="term")
        effects, derived = {}, dict(model.likelihood.derived(values))
        for term, block in zip(predictor.terms, model.loading.blocks, strict=True):
            effect = pm.Deterministic(
                term.name, translate(block.total(x)), dims=level_dimension(term)[0]
            )
            effects[term.name] = translate.record(effect, term.size)
            derived |= term.derived(values)
        for name, value in derived.items():
            pm.Deterministic(name, translate(value)[0] if value.size == 1 else translate(value))
        eta = translate(predictor.at(translate.record(beta, len(predictor.names)), effects, rows))
        eta = pm.Deterministic("eta", eta, dims=_OBSERVATION)
        pm.Deterministic(FINGERPRINT, pt.as_tensor(fingerprint(identity)))
        if is_recorded(extra := model.likelihood.log_prior(values)):
            pm.Potential("other_terms", translate(extra).sum())
        named = model.likelihood.distribution(translate.record(eta, len(rows)), values)
        if named is None or model.weights is not None:
            _observe(parts, theta, beta, eta)
        else:
            arguments = {name: translate(value) for name, value in named[1].items()}
            observed = pm.Data("y_observed", model.likelihood.observed, dims=_OBSERVATION)
            if isinstance(model.likelihood, CountLikelihood):
                observed = observed.astype("int64")
            getattr(pm, named[0])(
                "y", **arguments, observed=observed, shape=eta.shape, dims=_OBSERVATION
            )
    return graph


def _data(model: LatentModel) -> dict[str, tuple[np.ndarray, Any]]:
    predictor, rows = model.predictor, model.likelihood.rows
    found: dict[str, tuple[np.ndarray, Any]] = {
        "covariates": (predictor.matrix[rows], (_OBSERVATION, "term"))
    }
    for term, loading in zip(predictor.terms, predictor.loadings, strict=True):
        found[f"{term.name}_index"] = loading.groups[rows], _OBSERVATION
    own = model.likelihood.data() | (
        {} if predictor.offset is None else {"offset": predictor.offset[rows]}
    )
    return found | {name: (values, _OBSERVATION) for name, values in own.items()}


def _latent(parts: _Parts, theta: Any) -> Any:
    size = parts.model.size
    whiten, prior = Recorded("Whitening", parts.whitened), Recorded("Prior", parts.prior)
    return pm.CustomDist(
        LATENT,
        theta,
        np.zeros(size),  # Only to tell PyMC the length.
        logp=lambda x, theta, _: prior.of(theta[:-1], x)[0],
        random=parts.draw_latent,
        support_point=lambda rv, size, theta, zeros: whiten.of(theta[:-1], zeros)[:-1],
        signature="(k),(n)->(n)",
        class_name="LatentGaussian",
        default_transform=_Whitening(whiten),
        dims=f"{LATENT}_element",
    )


def _observe(parts: _Parts, theta: Any, beta: Any, eta: Any) -> None:
    """A response that PyMC has no distribution for, with the model's density and generator."""
    densities, observed = Recorded("Density", parts.densities), parts.model.likelihood.observed

    def logp(value: Any, theta: Any, beta: Any, eta: Any) -> Any:
        return Assert(_FIXED)(
            densities.of(theta[:-1], beta, eta).sum(), pt.all(pt.eq(value, observed))
        )

    pm.CustomDist(
        "y",
        theta,
        beta,
        eta,
        logp=logp,
        random=parts.draw_response,
        signature="(k),(p),(n)->(n)",
        class_name="Response",
        observed=observed,
        dims=_OBSERVATION,
    )
