import copy
import pickle
from pathlib import Path

import pandas as pd
import pytest

import bayes_sae as sae
from bayes_sae.numerics.expression import variable
from bayes_sae.numerics.program import Program
from tests.models.saving.test_formats import results

FILES = sorted(Path(__file__).parent.glob("format_*/*.nc"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_kind_of_fit_pickles_after_use(path):
    fit = sae.load(path)
    expected = results(fit)  # This fills its caches.
    pd.testing.assert_frame_equal(results(pickle.loads(pickle.dumps(fit))), expected)
    assert repr(copy.deepcopy(fit.model)) == repr(fit.model)


def test_a_program_is_never_copied_with_its_addresses():
    x = variable(1)
    with pytest.raises(TypeError, match="addresses"):
        pickle.dumps(Program([x], [x]))
