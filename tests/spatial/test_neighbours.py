from itertools import permutations

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from libpysal.weights import W
from scipy.sparse.csgraph import shortest_path

import bayes_sae as sae
from bayes_sae.errors import DataError, DataWarning, LimitError, SpecificationError
from bayes_sae.spatial.distances import locations
from bayes_sae.spatial.matrices import adjacency

nb = sae.neighbours
FLAT = {"area": "id", "coordinates": ("x", "y"), "lonlat": False}
PATH = [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]


@pytest.fixture(scope="module")
def counties():
    return sae.datasets.load("nc_sids")


def dense(graph, symmetric=False):
    return adjacency(graph, symmetric=symmetric, user="ICAR").weights.toarray()


def line(*x):
    return pd.DataFrame({"id": range(len(x)), "x": x, "y": 0})


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_contiguity_agrees_with_libpysal_whatever_the_rows(counties, kind):
    expected = Graph.build_contiguity(counties.set_index("FIPS"), rook=kind == "rook")
    doubled = pd.concat([counties, counties]).sample(frac=1, random_state=1)
    found = nb.contiguity(doubled, area="FIPSNO", kind=kind)
    np.testing.assert_array_equal(dense(found), dense(expected))


def test_higher_orders_are_shortest_paths(counties):
    steps = shortest_path(dense(nb.contiguity(counties, area="FIPS")))
    within = nb.contiguity(counties, area="FIPS", order=3)
    exactly = nb.contiguity(counties, area="FIPS", order=3, lower_orders=False)
    np.testing.assert_array_equal(dense(within), (steps > 0) & (steps <= 3))
    np.testing.assert_array_equal(dense(exactly), steps == 3)


def test_contiguity_without_shared_vertices_and_across_the_antimeridian():
    boxes = [(179, 1, 180, 2), (-180, 0, -179, 3), (-179, 1, -178, 2), (0, 0, 1, 1)]
    shapes = gpd.GeoDataFrame({"id": range(4)}, geometry=shapely.box(*np.array(boxes).T), crs=4326)
    assert dense(nb.contiguity(shapes, area="id", kind="rook")).tolist() == PATH
    assert not dense(nb.contiguity(shapes.iloc[[0, 3]], area="id", kind="rook")).any()
    with pytest.raises(DataError, match="needs polygons"):
        nb.contiguity(shapes.set_geometry(shapes.boundary), area="id")


def test_graphs_work_in_libpysal_with_islands_and_ids_out_of_alphabetical_order():
    graph = nb.from_edges([("10", "2"), ("10", "30")], areas=["100", "30", "10", "2"])
    assert list(graph.unique_ids) == ["2", "10", "30", "100"]
    assert graph.sparse.toarray().tolist() == PATH
    assert list(graph.isolates) == ["100"]
    assert graph.lag(np.array([1.0, 2, 4, 8])).tolist() == [2, 5, 2, 0]
    assert dense(graph.to_W()).tolist() == PATH
    assert dense(graph.subgraph(["30", "10"])).tolist() == [[0, 1], [1, 0]]


def test_every_format_gives_the_same_graph(tmp_path):
    ids = ["01", "02", "03", "04"]
    (tmp_path / "a.gal").write_text("0 4 map id\n04 0\n\n02 2\n03 01\n01 1\n02\n03 1\n02\n")
    labelled = pd.DataFrame(PATH, ids, ids).iloc[[2, 0, 3, 1], [1, 3, 0, 2]]
    listed = {"04": [], "02": ["01", "03"], "03": ["02"], "01": ["02"]}
    for graph in [
        nb.from_gal(tmp_path / "a.gal"),
        nb.from_matrix(labelled),
        nb.from_matrix(np.array(PATH)[::-1, ::-1], ids[::-1]),
        nb.from_bugs([0, 1, 2, 1], [3, 2, 4, 3], ids[::-1]),
        nb.from_edges([("01", "02"), ("02", "01"), ("03", "02")], ids),
        W(listed, id_order=list(listed), silence_warnings=True),
        Graph.from_dicts(listed),
    ]:
        assert list(adjacency(graph, symmetric=True, user="ICAR").ids) == ids
        assert dense(graph).tolist() == PATH


def test_edges_from_a_file_with_weights(tmp_path):
    (tmp_path / "edges.csv").write_text("a,b,w\n01,02,2\n02,03,0.5\n")
    graph = nb.from_edges(tmp_path / "edges.csv", weight="w", directed=True)
    assert list(graph.unique_ids) == ["01", "02", "03"]
    assert dense(graph).tolist() == [[0, 2, 0], [0, 0, 0.5], [0, 0, 0]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nb.from_edges([(1, 1)]), "link to itself: 1"),
        (lambda: nb.from_edges([(1, None)]), "lacks an id"),
        (lambda: nb.from_edges([(1, 2)], ["01", "02"]), "leading zeros"),
        (lambda: nb.from_edges([(1, 2)], "county"), "ids themselves"),
        (lambda: nb.from_edges([(1, 2, 3)]), "two columns"),
        (lambda: nb.from_edges([(1, 2, 3), (2, 1, 4)], weight=2), "second, different"),
        (lambda: nb.from_edges([]), "no areas"),
        (lambda: nb.from_matrix([[0, -1], [1, 0]], ["a", "b"]), "negative"),
        (lambda: nb.from_matrix([[0, np.nan], [1, 0]], [1, 2]), "missing or infinite"),
        (lambda: nb.from_matrix(PATH), "areas="),
        (lambda: nb.from_matrix(PATH, [1, 2]), "shape"),
        (lambda: nb.from_matrix(PATH, [1, 2, 3, "1"]), "more than once"),
        (lambda: nb.from_bugs([1, 1], [1, 0]), "from 1 to 2"),
        (lambda: nb.from_bugs([1, 2], [2, 1]), "sum of num"),
        (lambda: nb.from_bugs([2, 1], [2, 2, 1]), "same neighbour twice"),
        (lambda: nb.from_bugs([1, 1], [2, 1.5]), "whole numbers"),
        (lambda: nb.nearest(line(0, 1), k=2, **FLAT), "too many"),
        (lambda: nb.distance_band(line(0, 1), radius=-1, **FLAT), "above 0"),
        (lambda: nb.inverse_distance(line(0, 1, 1), **FLAT), "share a location"),
        (lambda: nb.exponential_decay(line(0, 9000), scale=1, **FLAT), "every weight 0"),
        (lambda: nb.summary(PATH), "libpysal Graph"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((DataError, SpecificationError), match=message):
        build()


@pytest.mark.parametrize("text", ["", "2\na 1\nb\nb 2\na\n", "3\na 1\nb\nb 1\na\n", "1\na 1\nb\n"])
def test_damaged_gal_files(tmp_path, text):
    (tmp_path / "a.gal").write_text(text)
    with pytest.raises(DataError, match="GAL file" if text else "is empty"):
        nb.from_gal(tmp_path / "a.gal")


def test_distance_weights_agree_with_the_dense_distances(counties):
    distance = locations(counties, "FIPS").distances() + np.diag(np.full(100, np.inf))
    shuffled = counties.sample(frac=1, random_state=2)
    for build, options, expected in [
        (nb.distance_band, {"radius": 60}, distance <= 60),
        (nb.nearest, {"k": 3}, distance <= np.sort(distance)[:, [2]]),
        (nb.inverse_distance, {"power": 2}, distance**-2),
        (
            nb.exponential_decay,
            {"scale": 30, "radius": 90},
            np.exp(-distance / 30) * (distance < 90),
        ),
    ]:
        np.testing.assert_allclose(dense(build(shuffled, area="FIPS", **options)), expected)


def test_coincident_points_and_pairs_exactly_a_radius_apart():
    assert dense(nb.nearest(line(0, 0, 0, 0, 5), k=2, **FLAT)).sum(axis=1).tolist() == [2] * 5
    assert dense(nb.distance_band(line(0.2, 0.3, 0.4, 9), radius=0.1, **FLAT)).tolist() == PATH


def test_a_graph_too_large_is_refused():
    with pytest.raises(LimitError, match="radius"):
        nb.inverse_distance(line(*range(4000)), **FLAT)


def test_asymmetry_is_repaired_with_a_warning():
    one_way = nb.nearest(line(0, 1, 3), k=1, **FLAT)
    mutual = nb.nearest(line(0, 1, 3), k=1, symmetric=True, **FLAT)
    for graph in [one_way, mutual.transform("r")]:
        with pytest.warns(DataWarning, match="ICAR needs symmetric"):
            assert dense(graph, True).tolist() == dense(mutual, True).tolist()
    with pytest.warns(DataWarning, match="larger"):
        assert dense(nb.from_matrix([[0, 2], [3, 0]], [1, 2]), True).tolist() == [[0, 3], [3, 0]]


def test_summary_and_linking_islands():
    graph = nb.from_edges([(0, 1), (3, 4), (4, 5)], range(6))
    before = nb.summary(graph)
    assert (before.islands, before.components) == ([2], [[3, 4, 5], [0, 1], [2]])
    assert "Islands: 2" in repr(before)
    linked = nb.link_islands(graph, line(0, 1, 8, 10, 11, 12, 8.1)[::-1], **FLAT)
    assert nb.summary(linked).components == [[2, 3, 4, 5], [0, 1]]
    assert nb.summary(linked).symmetric
    assert linked.neighbors[2] == (3,)
    assert list(graph.isolates) == [2]


def test_moran_against_every_permutation():
    graph = nb.from_edges([(0, 1), (1, 2), (2, 3), (3, 4), (1, 3)], range(6))
    table = pd.DataFrame({"id": range(6), "y": [1.0, 2, 4, 7, 9, 3]})
    weights = dense(graph.transform("r"))
    z = np.array(list(permutations(table["y"] - table["y"].mean())))
    every = 6 / weights.sum() * ((z @ weights.T) * z).sum(axis=1) / (z * z).sum(axis=1)
    found = nb.moran(table[::-1], "y", area="id", graph=graph, permutations=9999)
    expected = [every[0], every.mean(), every.var()]
    np.testing.assert_allclose(found[["statistic", "expected", "variance"]], expected)
    assert found["p_permutation"] == pytest.approx(2 * (every >= every[0]).mean(), abs=0.03)
    with pytest.raises(DataError, match="no row for 1 area"):
        nb.moran(table[1:], "y", area="id", graph=graph)
    with pytest.raises(DataError, match="vary"):
        nb.moran(table.assign(y=1), "y", area="id", graph=graph)


def test_remarks_beside_an_edge_list_are_no_obstacle_but_numbers_are():
    edges = pd.DataFrame({"From": ["a", "b"], "To": ["b", "c"], "note": ["ferry", None]})
    assert sae.neighbours.from_edges(edges).neighbors["b"] == ("a", "c")
    with pytest.raises(sae.SAEError, match="weight="):
        sae.neighbours.from_edges(edges.assign(note=[1.5, 2.0]))


def test_an_edge_list_without_a_header(tmp_path):
    path, areas = tmp_path / "edges.csv", ["Alder", "Birch", "Cedar", "Damson"]
    path.write_text("Alder,Birch\nCedar,Damson\n")
    assert nb.from_edges(path, areas).neighbors["Alder"] == ("Birch",)
    for edges, declared in [(path, None), (pd.read_csv(path), areas)]:
        with pytest.warns(DataWarning, match="header=0"):
            nb.from_edges(edges, declared)
    assert nb.from_edges(path, header=0).neighbors["Alder"] == ("Birch",)


def test_an_id_is_spelt_alike_at_both_ends(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to\n1.10,1.20\n3A,1.10\n")
    assert nb.from_edges(tmp_path / "edges.csv").neighbors["1.10"] == ("1.20", "3A")


def test_bugs_neighbours_as_a_list_for_each_area():
    graph = nb.from_bugs([1, 2, 1, 0], [2, [1, 3], [2], [0]], weights=[[4], [4, 5], [5], []])
    assert graph.neighbors == {1: (2,), 2: (1, 3), 3: (2,), 4: ()}
    assert graph.weights[2] == (4, 5)
    with pytest.raises(DataError, match="area 1 in adj has 2 entries, but num says 1"):
        nb.from_bugs([1, 2, 1], [[2, 1], [3], [2]])
