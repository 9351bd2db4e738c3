"""`Graph` as a front over the plain `CausalGraph`."""

import pickle

import bayes_psem as bp

TEXT = "moss ~ damp + shade; fern ~ damp; damp: latent"


def test_every_way_to_a_graph_gives_a_front():
    graph = bp.Graph(TEXT)
    made = [
        graph.to_mag(),
        bp.Graph(graph.causal),
        bp.Graph.from_dagitty(graph.to_dagitty()),
        bp.Graph.from_networkx(graph.to_networkx()),
    ]
    for other in made:
        assert type(other) is bp.Graph
        assert graph.markov_equivalent(other)
    assert graph.markov_equivalent("moss ~ shade; fern ~ 1; moss ~~ fern")


def test_a_mag_keeps_its_edges_through_pickling():
    mag = bp.Graph(TEXT).to_mag()
    copy = pickle.loads(pickle.dumps(mag))
    assert repr(copy) == repr(mag)
    assert (copy.latents, copy.directed) == ((), (("shade", "moss"),))
    assert copy.basis_set() == mag.basis_set()
