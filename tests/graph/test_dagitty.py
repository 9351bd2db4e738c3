"""dagitty's text is read as dagitty reads it, and what we write reads back."""

import numpy as np
import pytest

import bayes_psem as bp


def edges(graph):
    ties = sorted("<>".join(sorted(pair)) for pair in graph.bidirected)
    return " ".join([*sorted(map(">".join, graph.directed)), *ties])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dag{a->b<-c<->d->e}", "a>b c>b d>e c<>d"),
        ("dag { {a b} -> {c d} }", "a>c a>d b>c b>d"),
        ("dag { a -> {b -> c} -> d }", "a>b a>c b>c b>d c>d"),
        ("dag { x {a b} -> c  x -> a }", "a>c b>c x>a"),
        ("dag { a -> {} -> b -> c; a -> c }", "a>c b>c"),
        ("dag { a -> b; a -> b; b <- a; b <-> c; c <-> b }", "a>b b<>c"),
        ('strict DAG "my graph" { ;; a -> ; b };', "a>b"),
        ("digraph g { a -> b }", "a>b"),
        ("pdag { a -> b }", "a>b"),
        ("pag { a -> b <-> c }", "a>b b<>c"),
        ('dag { bb="-1,-1,1,1" graph [bb="0,0,1,1"] a -> b [beta=-.5; pos="1,2"] }', "a>b"),
        ('dag { "a" + "b" -> "c\\\nd" }', "ab>cd"),
        (r'dag { "a\"b" -> "c\d" -> "e\\f" }', r'a"b>c\d c\d>e\\f'),
        ('dag { "->" -> "}" [label="]"] "graph" -> "#;" }', "->>} graph>#;"),
        ("dag { 1.5 -> x.y -> größe }", "1.5>x.y x.y>größe"),
        ("dag { a -> b # b -> c\n // c -> d\n /* d -> e\n */ }", "a>b"),
    ],
)
def test_edges(text, expected):
    assert edges(bp.Graph.from_dagitty(text)) == expected


@pytest.mark.parametrize(
    ("marks", "latents", "selections"),
    [
        *[(f"v [{mark}]", ("v",), ()) for mark in ("latent", "l", "unobserved", "u", '"u"', "l=1")],
        *[(f"v [{mark}]", (), ("v",)) for mark in ("selected", "s", "s,l", 'pos="0,1" s')],
        ("v [s] v [l] v", (), ("v",)),
        ("a -> {v [l]}", ("v",), ()),
        ("v [label=latent, exposure, outcome, adjusted, e, o, a, Latent]", (), ()),
        ("a -> v [latent]", (), ()),
        ("latent = v", (), ()),
    ],
)
def test_only_a_variables_own_attribute_marks_it(marks, latents, selections):
    graph = bp.Graph.from_dagitty(f"dag {{ a -> b -> c; a -> v <- c; {marks} }}")
    assert (graph.latents, graph.selections) == (latents, selections)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *[(f"pag {{ a {e} b }}", "undecided") for e in ("@->", "<-@", "@-@", "@--", "--@")],
        *[(f"{kind} {{ a -- b }}", "no direction") for kind in ("dag", "pdag", "pag", "graph")],
        ("mag { {c d} -> a -- b }", "a MAG cannot have"),
        ("mag { c <-> a -- b }", "a MAG cannot have"),
        ("dag { a -> b } c -> d", "nothing after"),
        ("dag { a -> b }}", "nothing after"),
        ("dag {\n leaf-area -> b }", "line 2.*\n.*\n.*needs double quotes"),
        ("dag { a - > b }", "no meaning"),
        ("dag { a <-> {a b} }", "to itself"),
        ("dag { a -> b -> a }", "cycle|loop"),
        ("dag { {a b} [latent] a -> c }", "no attributes"),
        ("digraph { node [latent] a -> b }", "reserves 'node'"),
        ("digraph { a -> b [dir=both] }", "ignores Graphviz's 'dir'"),
        ('dag { "a -> b }', "never closed"),
        ('dag { "" -> b }', "cannot be empty"),
        ('dag { "a\nb" -> b }', "control character"),
        ("dag { a [pos=] }", "expected a value"),
        ("dag { }", "no variable"),
        ("dag { {" + " ".join(f"v{k}" for k in range(600)) + "} -> y }", "at most 500"),
    ],
    ids=lambda text: text[:40],
)
def test_what_no_graph_can_hold_is_refused(text, words):
    with pytest.raises(bp.SpecError, match=words):
        bp.Graph.from_dagitty(text)


def test_undirected_edges_of_a_mag_are_selection():
    graph = bp.Graph.from_dagitty("mag { a -- b -- c -> d }")
    assert set(map(frozenset, graph.to_mag().undirected)) == {frozenset("ab"), frozenset("bc")}
    assert graph.m_separated("a", "c", "b") and not graph.m_separated("a", "c")


def test_what_is_written_reads_back():
    rng, mags = np.random.default_rng(0), 0
    odd = ["a b", 'say "x"', "c\\", '\\"', "d\\\\e", "graph", "node", "x`y", "#;{", "-1", "é", "l"]
    for _ in range(150):
        names = ["`" + name.replace("`", "``") + "`" for name in rng.permutation(odd)[:6]]
        lines = [f"{names[5]} ~ {names[rng.integers(5)]}"]
        for k in range(5):
            parents = [name for name in names[:k] if rng.random() < 0.35]
            if parents or rng.random() < 0.4:
                lines.append(f"{names[k]} ~ {' + '.join(parents) or 1}")
        a, b = rng.choice(names, 2, replace=False)
        more = ["", f"L ~ 1; L: latent; z ~ L + {a}; w ~ L", f"S ~ {a} + {b}; S: selection"]
        graph = bp.Graph("\n".join([*lines, rng.choice([*more, f"z ~ {a}; w ~ {b}; z ~~ w"])]))
        back = bp.Graph.from_dagitty(graph.to_dagitty())
        for kind in ("directed", "given", "modelled", "latents", "selections"):
            assert set(getattr(back, kind)) == set(getattr(graph, kind))
        assert back.markov_equivalent(graph)
        mag = graph.to_mag()
        back = bp.Graph.from_dagitty(mag.to_dagitty())
        assert back.markov_equivalent(graph), graph.text
        mags += bool(mag.undirected)
    assert mags > 20


def test_a_name_that_dagitty_cannot_hold_is_not_written():
    with pytest.raises(bp.SpecError, match="control character"):
        bp.Graph("`a\tb` ~ x").to_dagitty()
