"""A latent Gaussian model as a plain PyMC graph, from the same description that the kernels run."""

from collections.abc import Callable
from math import inf, isfinite, log
from typing import Any

import numpy as np
from scipy import sparse

from bayes_sae.bayes.compat import arviz
from bayes_sae.bayes.datasets import level_dimension
from bayes_sae.effects import Component
from bayes_sae.errors import LimitError
from bayes_sae.latent.conditional import block_inverse
from bayes_sae.latent.likelihood import Filtered
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import Expression, Value, in_order, is_recorded, variable
from bayes_sae.priors import Parameter

arviz()
import pymc as pm  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

MOST_LEVELS = 5_000


def _sparse_product(node: Expression, x: Any) -> Any:
    matrix = node.detail.tocoo()
    return pt.inc_subtensor(pt.zeros(node.size)[matrix.row], matrix.data * x[matrix.col])


def _inverse(node: Expression, x: Any) -> Any:
    matrix = x.reshape((node.detail, node.detail))
    log_determinant = 2 * pt.log(pt.diagonal(pt.linalg.cholesky(matrix))).sum(keepdims=True)
    inverse: Any = pt.linalg.inv(matrix)
    return pt.concatenate([pt.flatten(inverse), log_determinant])


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda node, *operands: function(*operands)


_SAME = [
    "add", "exp", "log", "log1p", "expm1", "sqrt", "sin", "cos", "tanh", "reciprocal", "softplus",
    "gammaln", "maximum", "logaddexp", "power",
]  # fmt: skip
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _plain(getattr(pt, name)) for name in _SAME},
    "subtract": _plain(pt.sub),
    "multiply": _plain(pt.mul),
    "expit": _plain(pt.sigmoid),
    "positive_part": lambda node, x: pt.maximum(x, 0.0),
    "constant": lambda node: pt.as_tensor(node.detail),
    "slice": lambda node, x: x[node.detail : node.detail + node.size],
    "sum": lambda node, x: x.sum(keepdims=True),
    "concatenate": lambda node, *parts: pt.concatenate(parts),
    "dense": lambda node, x: pt.dot(node.detail, x),
    "sparse": _sparse_product,
    "inverse": _inverse,
}


class _Translator:
    """Turns recorded expressions into PyTensor's."""

    def __init__(self) -> None:
        self._known: dict[Expression, Any] = {}

    def record(self, tensor: Any, size: int) -> Expression:
        """A variable that stands for a tensor."""
        self._known[node := variable(size)] = tensor.reshape((size,))
        return node

    def __call__(self, value: Value) -> Any:
        if not is_recorded(value):
            return value
        for node in in_order([value]):
            if node not in self._known:
                tensor = _OPERATIONS[node.operation](node, *map(self._known.get, node.operands))
                self._known[node] = pt.specify_shape(tensor, (node.size,))
        return self._known[value]


def _random_variable(name: str, parameter: Parameter, translate: _Translator) -> Any:
    """PyMC's own distribution where there is one, and else the density as a potential."""
    prior, (lower, upper) = parameter.prior, parameter.bounds
    law, arguments = parameter.law
    shape = () if parameter.size == 1 else (parameter.size,)
    kind = "Flat" if prior is None else prior.distribution
    kind = "Exponential" if kind == "PC" and parameter.is_scale else kind
    if hasattr(pm, kind) and law.support(**arguments) == (lower, upper):
        if prior is None or prior.on is None:
            return getattr(pm, kind)(name, **arguments, shape=shape)
        powered = getattr(pm, kind)(f"{name}_{prior.on}", **arguments, shape=shape)
        return pm.Deterministic(name, powered ** (1 / parameter.power))
    if isfinite(upper):
        value = pm.Uniform(name, lower, upper, shape=shape)
    else:
        limit = pm.distributions.transforms.Interval(lower, None) if lower > -inf else None
        start = np.full(shape, parameter.constrain(np.zeros(parameter.size))[0][0])
        value = pm.Flat(name, default_transform=limit, initval=start, shape=shape)
    density = translate(parameter.log_prior(translate.record(value, parameter.size)))
    pm.Potential(f"{name}_prior", density.sum() + (log(upper - lower) if isfinite(upper) else 0))
    return value


def _component(name: str, component: Component, translate: _Translator) -> Any:
    """scale · root · z, so that the density and the random draws cannot disagree."""
    structure, basis = component.structure, component.basis()
    z = pm.Normal(name, shape=component.rank)
    if is_recorded(structure.values):
        rows, columns, at = structure.both_triangles()
        empty = pt.zeros((component.size, component.size))
        matrix = pt.inc_subtensor(empty[rows, columns], translate(structure.values)[at])
        root = pt.linalg.cholesky(
            matrix if component.rank == len(basis) else basis.T @ matrix @ basis
        )
        unit = pt.dot(basis, pt.linalg.solve_triangular(root.T, z, lower=False))
    elif np.array_equal(structure.rows, structure.columns):
        unit = z / np.sqrt(structure.to_sparse().diagonal())
    else:
        variances, axes = np.linalg.eigh(basis.T @ structure.to_sparse() @ basis)
        unit = pt.dot(basis @ axes / np.sqrt(variances), z)
    return translate(component.scale) * unit


def build_graph(model: LatentModel, labels: np.ndarray) -> Any:
    """The PyMC model, whose observations carry these labels."""
    predictor, likelihood, translate = model.predictor, model.likelihood, _Translator()
    for term in predictor.terms:
        _require_small(repr(term.name), term.size)
    coords = {"term": predictor.names, "observation": labels}
    with pm.Model(coords=coords | dict(map(level_dimension, predictor.terms))) as graph:
        values = {
            p.name: translate.record(_random_variable(p.name, p, translate), p.size)
            for p in model.parameters
        }
        priors = model.coefficient_priors
        contrasts = [
            _random_variable(f"beta[{j}]", parameter, translate)
            for j, parameter in enumerate(priors.parameters)
        ]
        beta = pt.dot(np.linalg.inv(priors.contrasts), pt.stack(contrasts))
        beta = pm.Deterministic("beta", beta, dims="term")
        coefficients = translate.record(beta, len(predictor.names))
        effects = {}
        for term in predictor.terms:
            parts = enumerate(term.components(values))
            effect = sum(_component(f"{term.name}_z{k}", part, translate) for k, part in parts)
            effect = pm.Deterministic(term.name, effect, dims=level_dimension(term)[0])
            effects[term.name] = translate.record(effect, term.size)
        eta = translate(predictor.at(coefficients, effects, likelihood.rows))
        eta = pm.Deterministic("eta", eta, dims="observation")
        if is_recorded(extra := likelihood.log_prior(values)):
            pm.Potential("other_terms", translate(extra).sum())
        if form := likelihood.filtered(values):
            _observe_filtered(form, pt.dot(predictor.matrix, beta), translate)
        else:
            _observe(model, translate.record(eta, len(labels)), values, translate)
    return graph


def _observe_filtered(form: Filtered, eta: Any, translate: _Translator) -> None:
    size = form.weights.shape[0]
    _require_small("the neighbour graph", size)
    rho = 0.0 if form.rho is None else translate(form.rho)[0]
    matrix = pt.eye(size) - rho * form.weights.toarray()
    errors = pt.dot(matrix, translate(form.response)) - (
        eta if form.spills else pt.dot(matrix, eta)
    )
    normal = pm.Normal.dist(0.0, pt.sqrt(translate(form.variance)))
    root = pt.linalg.cholesky(pt.dot(matrix.T, matrix))
    pm.Potential("y", pm.logp(normal, errors).sum() + pt.log(pt.diagonal(root)).sum())


def _require_small(name: str, levels: int) -> None:
    if levels > MOST_LEVELS:
        raise LimitError(
            f"The PyMC graph is dense, and takes at most {MOST_LEVELS:,} levels; {name} has "
            f"{levels:,}. fit() has no such limit."
        )


def _observe(model: LatentModel, eta: Expression, values: Any, translate: _Translator) -> None:
    likelihood = model.likelihood
    named, gaussian = likelihood.distribution(eta, values), likelihood.gaussian(values)
    if named is not None and model.weights is None:
        arguments = {name: translate(value) for name, value in named[1].items()}
        getattr(pm, named[0])("y", **arguments, observed=likelihood.observed, dims="observation")
    elif gaussian is not None and gaussian.variances.ndim == 2:
        precision = block_inverse(sparse.csr_array(gaussian.variances)).toarray()
        normal = pm.MvNormal.dist(translate(eta), tau=precision / translate(gaussian.scales))
        pm.Potential("y", pm.logp(normal, translate(gaussian.response)))
    else:
        pm.Potential("y", translate(model.weighted(likelihood.log_density(eta, values))).sum())
