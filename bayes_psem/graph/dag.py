"""Ancestors and d-separation on bit masks.

A basis set asks thousands of separation questions of one graph. networkx copies and checks the
graph for each, which is about a hundred times slower; the tests use it as the oracle.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from bayes_psem.errors import SpecError


def bits(mask: int) -> Iterator[int]:
    """The positions of a mask's set bits."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def components(nodes: Iterable[str], links: Iterable[Iterable[str]]) -> list[tuple[str, ...]]:
    """Connected components, in the order of `nodes`. A link's unknown members are ignored."""
    group = {node: {node} for node in nodes}
    for link in links:
        merged: set[str] = set().union(*(group[node] for node in link if node in group))
        group.update(dict.fromkeys(merged, merged))
    found: dict[int, list[str]] = {}
    for node, members in group.items():
        found.setdefault(id(members), []).append(node)
    return [tuple(members) for members in found.values()]


def causal_order(parents: Mapping[str, Iterable[str]]) -> tuple[str, ...]:
    """The nodes with causes first, or an error that names a loop."""
    try:
        return tuple(TopologicalSorter(parents).static_order())
    except CycleError as error:
        raise SpecError(
            f"The arrows form a loop: {' -> '.join(error.args[1])}. A path model must be acyclic: "
            "drop one of these arrows, or replace it with '~~'. With repeated visits, feedback "
            "can act through time, as in a ~ lag(b)."
        ) from None


class Dag:
    """A directed acyclic graph in which `selected` nodes are always conditioned on."""

    def __init__(
        self, parents: Mapping[Hashable, Iterable[Hashable]], selected: Iterable[Hashable] = ()
    ) -> None:
        self.nodes = list(TopologicalSorter(parents).static_order())
        self.position = {node: i for i, node in enumerate(self.nodes)}
        self.parents = [self.mask(parents.get(node, ())) for node in self.nodes]
        self.children = [0] * len(self.nodes)
        self._ancestors: list[int] = []
        for i, mask in enumerate(self.parents):
            self._ancestors.append(1 << i | self.ancestors(mask))
            for parent in bits(mask):
                self.children[parent] |= 1 << i
        self.selected = self.mask(selected)

    def mask(self, nodes: Iterable[Hashable]) -> int:
        """The nodes as bits."""
        return sum(1 << self.position[node] for node in set(nodes))

    def names(self, mask: int) -> frozenset[str]:
        """The named nodes among the bits."""
        return frozenset(node for i in bits(mask) if isinstance(node := self.nodes[i], str))

    def ancestors(self, mask: int) -> int:
        """The nodes and all their ancestors."""
        found = 0
        for i in bits(mask):
            found |= self._ancestors[i]
        return found

    def descendants(self, mask: int) -> int:
        """The nodes and all their descendants."""
        return sum(1 << i for i, ancestors in enumerate(self._ancestors) if ancestors & mask)

    def reach(self, start: int, blocked: int, within: int) -> int:
        """What `start` reaches in the moral graph of an ancestral set, stopping at `blocked`."""
        seen = frontier = start
        families = 0
        while frontier:
            heads = frontier
            for i in bits(frontier):
                heads |= self.children[i]
            heads &= within & ~families
            families |= heads
            found = heads
            for i in bits(heads):
                found |= self.parents[i]
            frontier = found & ~seen & ~blocked
            seen |= found
        return seen

    def separated(self, a: int, b: int, given: int) -> bool:
        """Whether `given` and the selected nodes d-separate the sets `a` and `b`."""
        given |= self.selected
        return not self.reach(a, given, self.ancestors(a | b | given)) & b

    def separator(self, a: int, b: int, needed: int, allowed: int) -> int | None:
        """`needed`, enlarged from `allowed` ancestors just enough to separate; None if no set does.

        Within the ancestors, separation is a cut of the moral graph. The minimal cuts nearest to
        `a` and to `b` do not depend on names or order; the smaller is taken, or both if they tie.
        """
        within = self.ancestors(a | b | needed | self.selected)
        fixed = needed | self.selected
        if not self.reach(a, fixed, within) & b:
            return needed
        pool = allowed & within & ~(a | b | fixed)
        cuts = []
        for near, far in ((a, b), (b, a)):
            border = self.reach(near, pool | fixed, within)
            if border & far:
                return None
            cuts.append(self.reach(far, border & pool | fixed, within) & border & pool)
        first, second = cuts
        if first.bit_count() == second.bit_count():
            return needed | first | second
        return needed | min(cuts, key=int.bit_count)
