"""`Graph`, the causal diagram that users query."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Self

from bayes_psem import progress
from bayes_psem.graph import exchange
from bayes_psem.graph.causal import CausalGraph, Claim
from bayes_psem.spec import Spec

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from networkx import DiGraph


@progress.calls
class Graph:
    """The causal graph of a model text. It needs no data.

    Parameters
    ----------
    text : str
        Model text, as `Model` takes it.

    Attributes
    ----------
    nodes : tuple of str
        Every variable, with causes before their effects.
    directed : tuple of (str, str)
        The arrows, each as (cause, effect).
    bidirected : tuple of (str, str)
        The pairs whose errors are dependent.
    undirected : tuple of (str, str)
        The pairs that selection joins. Only the result of `to_mag` has any.
    given : tuple of str
        The observed variables that have no equation. They may be associated in any way.
    modelled : tuple of str
        The observed variables that have an equation.
    latents : tuple of str
        The unmeasured variables that are averaged over.
    selections : tuple of str
        The unmeasured variables that decided which rows were sampled.
    causal : CausalGraph
        The same graph as the rest of the package reads it. `Graph` also takes one as `text`.

    Raises
    ------
    SpecError
        If the text cannot be read, or its arrows form a loop.

    See Also
    --------
    Model.msep : Test the graph's claims against data.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> graph = bp.Graph("cover ~ fire; rich ~ cover")
    >>> graph
    Graph(fire -> cover, cover -> rich)
    >>> graph.given, graph.modelled
    (('fire',), ('cover', 'rich'))
    """

    def __init__(self, text: str | Spec | CausalGraph) -> None:
        self.causal = causal = text if isinstance(text, CausalGraph) else CausalGraph(text)
        self.nodes, self.given, self.modelled = causal.nodes, causal.given, causal.modelled
        self.latents, self.selections = causal.latents, causal.selections
        self.directed, self.bidirected = causal.directed, causal.bidirected
        self.undirected = causal.undirected

    @classmethod
    def from_networkx(cls, source: DiGraph, roots: str = "given") -> Self:
        """Make a graph from one of networkx.

        Parameters
        ----------
        source : networkx.DiGraph
            Its edges are the arrows. Its nodes may have a ``role``, and the graph a list of
            ``bidirected`` pairs, as `to_networkx` writes them.
        roots : {"given", "modelled"}, default "given"
            The role of a variable that has no causes and no role of its own. Modelled ones are
            claimed to be independent of each other, and that is tested.

        Returns
        -------
        Graph
            The same diagram. Its `text` can be passed to `Model`.

        Raises
        ------
        SpecError
            If `source` is not directed, or has ``undirected`` pairs or a loop.
        """
        return cls(exchange.from_networkx(source, roots))

    @classmethod
    def from_dagitty(cls, text: str, roots: str = "given") -> Self:
        """Make a graph from dagitty's text.

        Parameters
        ----------
        text : str
            A diagram such as ``dag { a -> b }``. Variables may be marked ``[latent]`` or
            ``[selected]``.
        roots : {"given", "modelled"}, default "given"
            As in `from_networkx`.

        Returns
        -------
        Graph
            The same diagram. Its `text` can be passed to `Model`.

        Raises
        ------
        SpecError
            If the text cannot be read, or leaves the direction of an edge open.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> print(bp.Graph.from_dagitty("dag { fire -> cover -> rich }").text)
        cover ~ fire
        rich ~ cover
        """
        return cls(exchange.from_dagitty(text, roots))

    @property
    def text(self) -> str:
        """Model text for `Model`. The result of `to_mag` gives that of the graph it came from."""
        return self.causal.text

    @property
    def districts(self) -> tuple[frozenset[str], ...]:
        """The sets of modelled variables whose errors or random effects are dependent."""
        return self.causal.districts

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on which latents can be ignored, and which arrows are not direct causes."""
        return self.causal.notes

    def basis_set(self) -> list[Claim]:
        """List the claims of independence that together test the graph.

        Returns
        -------
        list of Claim
            One for each pair of observed variables that some set of the others separates, unless
            both are given. Each has the attributes ``a``, ``b`` and ``given``.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> for claim in bp.Graph("cover ~ fire; rich ~ cover").basis_set():
        ...     print(claim)
        fire _||_ rich | cover
        """
        return self.causal.basis_set()

    def m_separated(
        self, a: str | Iterable[str], b: str | Iterable[str], given: str | Iterable[str] = ()
    ) -> bool:
        """Say whether the graph implies that `a` and `b` are independent given `given`.

        Parameters
        ----------
        a, b : str or iterable of str
            Two variables, or two sets of them.
        given : str or iterable of str, default ()
            The variables that are held constant. Selection variables always are.

        Returns
        -------
        bool
            True if every path between `a` and `b` is blocked.

        Raises
        ------
        SpecError
            If a name is not in the graph, or `a` or `b` shares one with another argument.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> graph = bp.Graph("cover ~ fire; rich ~ cover")
        >>> graph.m_separated("fire", "rich"), graph.m_separated("fire", "rich", given="cover")
        (False, True)
        """
        return self.causal.m_separated(a, b, given)

    def adjustment_sets(self, cause: str, outcome: str, most: int = 100) -> list[frozenset[str]]:
        """Find what to adjust for, so that a regression estimates a total effect.

        Parameters
        ----------
        cause, outcome : str
            The two ends of the effect.
        most : int, default 100
            The search stops after this many sets.

        Returns
        -------
        list of frozenset of str
            Sets of observed variables, smallest first. Each is enough, and none has a variable to
            spare. An empty set means that nothing needs adjusting for, and an empty list that no
            set would do.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> bp.Graph("cover ~ rain; rich ~ cover + rain").adjustment_sets("cover", "rich")
        [frozenset({'rain'})]
        """
        return self.causal.adjustment_sets(cause, outcome, most)

    def markov_equivalent(self, other: Graph | str) -> bool:
        """Say whether two graphs make the same claims, so that no test of those tells them apart.

        Parameters
        ----------
        other : Graph or str
            Another graph, or its model text.

        Returns
        -------
        bool
            True if both have the same observed variables, and imply the same independences.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> bp.Graph("b ~ a; c ~ b").markov_equivalent("b ~ c; a ~ b")
        True
        """
        other = other if isinstance(other, Graph) else Graph(other)
        return self.causal.markov_equivalent(other.causal)

    def to_mag(self) -> Self:
        """Leave out the unmeasured variables, and keep the independences among the rest.

        Returns
        -------
        Graph
            The maximal ancestral graph (MAG). It joins each pair that no set of observed variables
            separates, so not all its arrows are direct causes; `notes` lists those.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> bp.Graph("moss ~ damp; fern ~ damp; damp: latent").to_mag()
        Graph(moss <-> fern)
        """
        return type(self)(self.causal.to_mag())

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        positions: Mapping[str, tuple[float, float]] | None = None,
        shade: bool = False,
        indicators: bool = True,
        width: float | str | None = None,
    ) -> Figure:
        """Draw the diagram, with no estimates.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save it in, whose name ends in ``.png``, ``.svg``, ``.pdf`` or ``.pptx``.
        labels : mapping of str to str, optional
            Other names to show for variables.
        positions : mapping of str to (float, float), optional
            Where to put some variables' centres, in inches.
        shade : bool, default False
            Whether to tint each district of several variables.
        indicators : bool, default True
            Whether to show the latents' indicators. One with a path of its own always is.
        width : float, "single" or "double", optional
            The figure's width in millimetres; a journal's columns are 85 and 175. The layout adapts
            to it, and the lettering shrinks only if it must.

        Returns
        -------
        matplotlib.figure.Figure
            The diagram.

        See Also
        --------
        Fit.plot : The diagram with its estimates.
        """
        from bayes_psem.figures import paths
        from bayes_psem.figures.diagram.options import Style
        from bayes_psem.figures.diagram.output import finished

        style = Style(labels, positions, shade=shade, indicators=indicators, width=width)
        return finished(paths.describe_graph(self.causal, style), style, path)

    def to_networkx(self) -> DiGraph:
        """Convert the graph for networkx.

        Returns
        -------
        networkx.DiGraph
            Its edges are the arrows, and each node has a ``role``: "given", "modelled", "latent" or
            "selection". The graph's attributes ``bidirected`` and ``undirected`` list other pairs.
        """
        return exchange.to_networkx(self.causal)

    def to_dagitty(self) -> str:
        """Write the graph for dagitty.

        Returns
        -------
        str
            dagitty's text. The given variables are joined by ``<->``, since dagitty would otherwise
            take them to be independent.
        """
        return self.causal.to_dagitty()

    def to_dot(self) -> str:
        """Write the graph for Graphviz.

        Returns
        -------
        str
            Text in the DOT language, with latents as ellipses and selection variables as hexagons.
        """
        return self.causal.to_dot()

    def __repr__(self) -> str:
        kinds = {"->": self.directed, "<->": self.bidirected, "--": self.undirected}
        edges = [f"{a} {mark} {b}" for mark, pairs in kinds.items() for a, b in pairs]
        return f"Graph({', '.join(edges or self.nodes)})"
