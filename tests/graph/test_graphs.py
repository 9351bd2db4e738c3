"""Latents, selection and what follows from a graph alone, against networkx and brute force."""

import json
from itertools import chain, combinations

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EXAMPLES, claims_of

import bayes_psem as bp
from bayes_psem.cli import main


def subsets(items):
    return map(set, chain.from_iterable(combinations(items, k) for k in range(len(items) + 1)))


@st.composite
def dags(draw, roles=("modelled",) * 4 + ("latent", "selection"), sizes=(4, 7)):
    size, dag = draw(st.integers(*sizes)), nx.DiGraph()
    names = draw(st.permutations("abcdefg"[:size]))
    dag.add_nodes_from(names)
    dag.add_edges_from(pair for pair in combinations(names, 2) if draw(st.integers(0, 4)) < 2)
    for node in names:
        role = "modelled" if node in "abc" else draw(st.sampled_from(roles))
        dag.nodes[node]["role"] = "latent" if role == "selection" and not dag.pred[node] else role
    return dag


def having(dag, role):
    return {node for node, found in dag.nodes(data="role") if found == role}


def independences(dag):
    observed = sorted(having(dag, "modelled"))
    return {
        (a, b, frozenset(held))
        for a, b in combinations(observed, 2)
        for held in subsets([n for n in observed if n not in (a, b)])
        if nx.is_d_separator(dag, a, b, held | having(dag, "selection"))
    }


@settings(max_examples=300)
@given(dags())
def test_claims_are_true_and_cover_the_separable_pairs(dag):
    graph, true = bp.Graph.from_networkx(dag), independences(dag)
    claims = {(*sorted((c.a, c.b)), c.given) for c in graph.basis_set()}
    assert claims <= true and {c[:2] for c in claims} == {t[:2] for t in true}
    assert all(graph.m_separated(*claim) for claim in true)


@settings(max_examples=300)
@given(dags(("modelled", "modelled", "latent")))
def test_adjustment_sets_are_the_minimal_valid_ones(dag):
    causal = nx.descendants(dag, "a") & (nx.ancestors(dag, "b") | {"b"})
    forbidden = causal.union(*(nx.descendants(dag, node) for node in causal))
    cut = nx.restricted_view(dag, [], [("a", node) for node in causal])
    allowed = sorted(having(dag, "modelled") - forbidden - {"a", "b"})
    valid = [held for held in subsets(allowed) if nx.is_d_separator(cut, "a", "b", held)]
    minimal = {frozenset(held) for held in valid if not any(other < held for other in valid)}
    assert set(bp.Graph.from_networkx(dag).adjustment_sets("a", "b")) == minimal


@settings(max_examples=300)
@given(dags(sizes=(4, 6)), st.data())
def test_markov_equivalence_is_having_the_same_independences(dag, data):
    other = dag.copy()
    for a, b in data.draw(st.lists(st.sampled_from([*dag.edges, ("a", "b")]), max_size=2)):
        other.remove_edges_from([(a, b)])
        if not nx.has_path(other, a, b) and b not in having(dag, "selection"):
            other.add_edge(b, a)
    for node in having(dag, "selection"):
        other.nodes[node]["role"] = "selection" if other.pred[node] else "latent"
    found = bp.Graph.from_networkx(dag).markov_equivalent(bp.Graph.from_networkx(other))
    assert found == (independences(dag) == independences(other))


def test_the_papers_first_case_and_its_table():
    text = "A ~ 1; L ~ 1; X ~ A + L; Y ~ L; B ~ Y"
    assert claims_of(text) == {
        ("A", "L"): set(), ("A", "Y"): {"L"}, ("A", "B"): {"Y"},
        ("X", "Y"): {"A", "L"}, ("B", "X"): {"A", "Y", "L"}, ("B", "L"): {"Y"},
    }  # fmt: skip
    text += "; L: latent"
    assert claims_of(text) == {("A", "Y"): set(), ("A", "B"): {"Y"}, ("B", "X"): {"A", "Y"}}
    assert [set(pair) for pair in bp.Graph(text).to_mag().bidirected] == [{"X", "Y"}]


def test_the_papers_second_case_has_an_undirected_edge():
    mag = bp.Graph("A ~ 1; Y ~ 1; X ~ A; B ~ Y; L ~ X + Y; L: selection").to_mag()
    assert [set(pair) for pair in mag.undirected] == [{"X", "Y"}]
    assert set(mag.directed) == {("A", "X"), ("Y", "B")}


def test_the_papers_third_case_has_an_arrow_that_is_no_direct_cause():
    graph = bp.Graph("X ~ A + L; Y ~ X + A; B ~ Y + L; L: latent")
    assert ("A", "B") in graph.to_mag().directed and graph.basis_set() == []
    assert any("not direct causes" in note and "A -> B" in note for note in graph.notes)


def test_parents_do_not_always_separate():
    text = "A ~ C + L1; X ~ B + L1; B ~ C + L2; Y ~ A + L2; L1, L2: latent"
    assert claims_of(text)["X", "Y"] == {"A", "B", "C"}
    assert not bp.Graph(text).m_separated("X", "Y", ["A", "B"])


def test_the_arctic_graph_has_the_papers_claims(capsys):
    assert main(["graph", str(EXAMPLES / "arctic.txt"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert len(found["claims"]) == 16
    assert ["fox_breeding", "goose_nesting"] in found["districts"]
    assert "safe to ignore: 'plant_growth', 'eggs_eaten'" in found["notes"][0]


def test_a_curves_parameters_are_no_nodes_without_data():
    assert len(bp.Graph((EXAMPLES / "food_web.txt").read_text()).nodes) == 10
    with pytest.warns(bp.PsemWarning, match="taken as a variable"):
        bp.Graph("y ~ nl(a * x)")


def test_exports_come_back_whole():
    graph = bp.Graph(
        '`a "b\\` ~ x + L; y ~ L + z; w ~ y; w ~~ `a "b\\`; S ~ w; L: latent; S: selection'
    )
    for back in (
        bp.Graph.from_dagitty(graph.to_dagitty()),
        bp.Graph.from_networkx(graph.to_networkx()),
    ):
        assert set(back.directed) == set(graph.directed) and back.markov_equivalent(graph)
    assert r'"L" -> "a \"b\\";' in graph.to_dot()


def test_dagittys_own_text_is_read():
    text = 'dag { bb="0,1" U [latent,pos="-1,2"] x [exposure]; x -> {m y} <- U m -> y [pos="1,1"] }'
    assert set(bp.Graph.from_dagitty(text).directed) == set(
        map(tuple, ["xm", "xy", "Um", "Uy", "my"])
    )


@pytest.mark.parametrize(
    "text", ["a -> b", "dag { a -- b }", "dag { a -> ", "dag { a [x", "dag {" * 99]
)
def test_bad_dagitty_text_is_refused(text):
    with pytest.raises(bp.SpecError):
        bp.Graph.from_dagitty(text)
