"""A zero-mean Gaussian vector, described by its precision and its constraints."""

from dataclasses import dataclass
from math import log, pi

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayes_sae.numerics.elimination import Elimination
from bayes_sae.numerics.expression import Value, concatenate, variable
from bayes_sae.numerics.factor import Factor
from bayes_sae.numerics.program import Program
from bayes_sae.numerics.symmetric import Symmetric

_RIDGE = 1e-5


@dataclass(frozen=True)
class Component:
    """x = scale · v, where v has precision ``structure`` and ``constraints`` · v = 0.

    Attributes
    ----------
    log_determinant
        Of the structure, within the subspace that the constraints leave.
    constraints : sparse array, optional
        Independent rows that span the structure's null space.
    floor : Symmetric, optional
        With constraints, a positive definite matrix that is at most the structure within their
        subspace, such as the identity times its least non-zero eigenvalue.
    """

    structure: Symmetric
    log_determinant: Value
    scale: Value = 1.0
    constraints: sparse.csr_array | None = None
    floor: Symmetric | None = None

    @classmethod
    def standard(cls, size: int, scale: Value = 1.0) -> "Component":
        """Independent normals."""
        return cls(Symmetric.diagonal(np.ones(size)), 0.0, scale)

    @property
    def size(self) -> int:
        return self.structure.size

    @property
    def rank(self) -> int:
        return self.size - (0 if self.constraints is None else self.constraints.shape[0])

    def log_peak(self) -> Value:
        """The log density at zero."""
        constant = 0.5 * (self.log_determinant - self.rank * log(2 * pi))
        return constant - self.rank * np.log(self.scale)

    def log_density(self, x: Value) -> Value:
        """The log density of a vector that meets the constraints, within their subspace."""
        return self.log_peak() - 0.5 * self.structure.quadratic_form(x) / self.scale**2

    def precision(self) -> Symmetric:
        """The precision, with a ridge that lets a singular one be factorised.

        The ridge changes no variance by more than one part in 100,000.
        """
        terms = [self.structure]
        if self.floor is not None:
            terms.append(self.floor.times(_RIDGE))
        return Symmetric.sum(terms).times(self.scale**-2)

    def coloured(self, z: Value) -> Value:
        """Take a standard normal vector, of the component's size, to a draw of it."""
        matrix, n = self.precision(), self.size
        if self.constraints is not None:
            matrix = Symmetric.sum([matrix, border(self.constraints)])
        plan = Elimination(matrix.size, matrix.rows, matrix.columns, matrix.size - n)
        factor = Factor.of(matrix, plan)
        noise = concatenate([z * np.sqrt(factor.pivots[:n]), np.zeros(plan.size - n)])
        return factor.backward(factor.forward_border(noise) / factor.pivots)[plan.rank[:n]]

    def basis(self) -> np.ndarray:
        """Orthonormal columns that span the subspace of the constraints."""
        if self.constraints is None:
            return np.eye(self.size)
        return linalg.null_space(self.constraints.toarray())

    def covariance(self) -> np.ndarray:
        """The dense covariance, at numerical values of the parameters."""
        structure = self.structure.to_sparse().toarray()
        if self.constraints is None:
            return self.scale**2 * np.linalg.inv(structure)
        basis = self.basis()
        return self.scale**2 * basis @ np.linalg.solve(basis.T @ structure @ basis, basis.T)

    def kronecker(self, other: "Component") -> "Component":
        """The component whose covariance is the Kronecker product of the two."""
        rows, free = [], np.arange(self.size)
        if self.constraints is not None:
            rows.append(sparse.kron(self.constraints, sparse.eye_array(other.size)))
            # The other's constraints on the free elements imply those on the rest.
            free = np.delete(free, _determined(self.constraints))
        if other.constraints is not None:
            rows.append(sparse.kron(sparse.eye_array(self.size).tocsr()[free], other.constraints))
        constraints = sparse.csr_array(sparse.vstack(rows)) if rows else None
        floor = None
        if constraints is not None:
            constraints.eliminate_zeros()
            floor = (self.floor or self.structure).kronecker(other.floor or other.structure)
        return Component(
            self.structure.kronecker(other.structure),
            other.rank * self.log_determinant + self.rank * other.log_determinant,
            self.scale * other.scale,
            constraints,
            floor,
        )


def border(constraints: sparse.csr_array) -> Symmetric:
    """The entries that put constraints below and beside a precision matrix."""
    (count, size), entries = constraints.shape, constraints.tocoo()
    return Symmetric(size + count, size + entries.row, entries.col, entries.data.astype(float))


def _determined(constraints: sparse.csr_array) -> np.ndarray:
    """As many elements as there are constraints, which those fix once the others are given."""
    if np.bincount(constraints.indices).max() == 1:  # Sums over disjoint groups.
        return constraints.indices[constraints.indptr[:-1]]
    return linalg.qr(constraints.toarray(), mode="r", pivoting=True)[1][: constraints.shape[0]]


def intrinsic(weights: sparse.csr_array, scaled: bool) -> Component:
    """The intrinsic autoregression of a symmetric graph.

    It sums to zero over each connected component, and an island is a standard normal
    (Freni-Sterrantino, Ventrucci and Rue 2018). If ``scaled``, the marginal variances of each
    connected component have a geometric mean of 1.
    """
    n = weights.shape[0]
    _, label = connected_components(weights, directed=False)
    _, first, sizes = np.unique(label, return_index=True, return_counts=True)
    members, island = sizes[label], sizes[label] == 1
    laplacian = sparse.diags_array(weights.sum(axis=1) + island) - weights
    # Tying one area of each component to zero gives a generalised inverse S; centre it.
    extra = variable(n)
    tied = Factor.of(Symmetric.sum([Symmetric.of(laplacian), Symmetric.diagonal(extra)]))
    program = Program([extra], [tied.log_determinant, tied.solve(np.ones(n))])
    tie = np.zeros(n)
    tie[first] = laplacian.diagonal()[first] * ~island[first]
    log_determinant, (diagonal,) = program.gradient(tie)
    sums = program(tie)[1]
    variances = diagonal - 2 * sums / members + np.bincount(label, sums)[label] / members**2
    variances[island] = 1.0
    linked = np.flatnonzero(sizes > 1)
    log_determinant += np.log(sizes[linked] / tie[first[linked]]).sum()
    if scaled:
        factors = np.exp(np.bincount(label, np.log(variances)) / sizes)
        laplacian = sparse.diags_array(factors[label]) @ laplacian
        variances = variances / factors[label]
        log_determinant += (sizes - 1) @ np.log(factors)
    groups = sparse.csr_array((np.ones(n), (label, np.arange(n))))[linked]
    return Component(
        Symmetric.of(laplacian),
        log_determinant,
        constraints=groups if len(linked) else None,
        floor=Symmetric.diagonal(np.full(n, 1 / variances.sum())) if len(linked) else None,
    )
