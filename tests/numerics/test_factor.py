import numpy as np
import pytest
from scipy import linalg

from bayes_sae.numerics.expression import total, variable
from bayes_sae.numerics.factor import Factor
from bayes_sae.numerics.program import Program
from bayes_sae.numerics.symmetric import Symmetric


def test_the_dense_corner_of_a_factor_has_the_right_gradient():

    rng = np.random.default_rng(0)
    border = rng.normal(size=(40, 14)) * (rng.random((40, 14)) < rng.random((40, 1)))
    matrix = linalg.block_diag(np.eye(40), np.ones((14, 14))) + 30 * np.eye(54)
    matrix[:40, 40:], matrix[40:, :40] = border, border.T
    pattern, b = Symmetric.of(matrix), rng.normal(size=54)
    entries = variable(len(pattern.rows))
    factor = Factor.of(Symmetric(54, pattern.rows, pattern.columns, entries))
    assert len(factor.plan.corner[1])
    program = Program([entries], [factor.log_determinant + total(b * factor.solve(b))])
    value, (gradient,) = program.gradient(pattern.values)
    inverse, solved = np.linalg.inv(matrix), np.linalg.solve(matrix, b)
    assert value == pytest.approx(np.linalg.slogdet(matrix)[1] + b @ solved)
    expected = (inverse - np.outer(solved, solved)) * (2 - np.eye(54))
    np.testing.assert_allclose(gradient, expected[pattern.rows, pattern.columns], atol=1e-12)
