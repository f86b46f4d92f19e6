import copy
import operator
import pickle
import subprocess
import sys

import pytest
from libpysal.graph import Graph

from bayes_sae.spatial.deferred import Deferred
from bayes_sae.spatial.matrices import Adjacency

LINKS = Adjacency.from_links(["a", "b", "c"], [0, 1], [1, 0])


def deferred():
    return Deferred(LINKS, LINKS.to_graph)


@pytest.mark.parametrize(
    "use",
    [
        lambda graph: (isinstance(graph, Graph), isinstance(graph, dict), graph.n),
        lambda graph: graph.isolates.tolist(),
        lambda graph: graph["a"].to_dict(),
        lambda graph: (graph & LINKS.to_graph()).n_edges,
        lambda graph: operator.eq(LINKS.to_graph(), graph),
        lambda graph: graph == deferred(),
        lambda graph: pickle.loads(pickle.dumps(graph)).neighbors,
        lambda graph: copy.deepcopy(graph).neighbors,
        lambda graph: setattr(graph, "note", 1) or graph.note,
        len,
        repr,
        str,
        dir,
    ],
)
def test_the_first_use_of_a_deferred_graph_is_that_of_a_graph(use):
    graph = deferred()
    assert use(graph) == use(LINKS.to_graph())
    assert type(graph) is Graph


def test_every_operator_of_a_graph_is_passed_on():
    own = {name for kind in Graph.__mro__[:-1] for name, f in vars(kind).items() if callable(f)}
    assert {name for name in own if name.startswith("__")} <= set(vars(Deferred))


def test_a_spatial_fit_does_without_libpysal(tmp_path):
    script = """
import sys, pandas as pd, bayes_sae as sae
graph = sae.neighbours.from_edges(pd.DataFrame({"a": [1, 2, 3], "b": [2, 3, 4]}))
data = pd.DataFrame({"id": [1, 2, 3, 4], "y": [3, 5, 8, 13]})
sae.GLMM("y ~ 1", data, area="id", effects=sae.BYM2(graph)).fit("laplace", seed=1).save("fit.nc")
sae.load("fit.nc").estimates()
assert "libpysal" not in sys.modules
assert graph.neighbors[2] == (1, 3)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
