"""Boxes to layers, and to places within their layers, so that straight arrows read well.

Each box in turn moves to its cheapest free place on a grid. Crossings cost most, then links that
would pass through a box, then length. The search is shaken a fixed number of times, with a fixed
seed, so that one graph always gives one layout.
"""

from __future__ import annotations

from collections.abc import Sequence

import networkx as nx
import numpy as np

from bayes_psem.numerics import Array

Pairs = Sequence[tuple[int, int]]

CROSSING, BLOCKED, NARROW, LENGTH, SLANT, SPREAD = 3.0, 3.5, 1.5, 0.45, 0.12, 0.06
TIE = 0.6
"""The weight of a link with no direction, which is free to bend."""

MOVES = 1100


def forward(count: int, arrows: Pairs) -> nx.DiGraph:
    """The arrows, less any that would close a cycle, as those of several groups can."""
    graph = nx.DiGraph()
    graph.add_nodes_from(range(count))
    for a, b in arrows:
        if not nx.has_path(graph, b, a):
            graph.add_edge(a, b)
    return graph


def depths(graph: nx.DiGraph, most: int = 0) -> Array:
    """Each node's earliest layer. If one holds at `most` so many, long chains go first."""
    found, below = np.full(len(graph), -1), np.zeros(len(graph), dtype=int)
    for node in reversed(list(nx.topological_sort(graph))):
        below[node] = below[list(graph.successors(node))].max(initial=0) + 1
    for node in np.argsort(-below, kind="stable"):
        layer = found[list(graph.predecessors(node))].max(initial=-1) + 1
        while most and np.sum(found == layer) >= most:
            layer += 1
        found[node] = layer
    return found


def _cross(u: Array, v: Array) -> Array:
    return u.real * v.imag - u.imag * v.real


def _blocked(start: Array, end: Array, centres: Array) -> Array:
    """From 0 to 1, how squarely segments run through the boxes at these centres."""
    run, offset = end - start, centres - start
    share = (offset * run.conj()).real / (np.abs(run) ** 2 + 1e-9)
    miss = np.abs(offset - share * run)
    return np.minimum(np.maximum(2.4 - 4.5 * miss, 0), 1) * ((share > 0.01) & (share < 0.99))


class _Search:
    """Places are complex numbers: the layer, and the slot within it in steps of a half."""

    def __init__(
        self, graph: nx.DiGraph, arrows: Pairs, ties: Pairs, aspect: float, bands: Array, most: int
    ) -> None:
        self.graph, self.aspect = graph, aspect
        self.ends = np.array([*arrows, *ties], dtype=int).reshape(-1, 2)
        self.weights = np.array([1.0] * len(arrows) + [TIE] * len(ties))
        self.first = depths(graph, most)
        self.last = int(self.first.max())
        self.causes = [list(graph.predecessors(node)) for node in graph]
        self.effects = [list(graph.successors(node)) for node in graph]
        self.own = [(self.ends == node).any(axis=1) for node in graph]
        self.layer, self.bands = self.first.copy(), bands
        self.bounded = bool(most or bands.any())
        for node in reversed(list(nx.topological_sort(graph))):
            if len(self.effects[node]) > len(self.causes[node]):
                later = self.layer[self.effects[node]].min() - 1
                if not most or np.sum(self.layer == later) < most:
                    self.layer[node] = later
        # Each band has as many slots as its fullest layer needs, and a spare one if it has several.
        sizes = [np.bincount(self.layer[bands == k], minlength=1) for k in range(bands.max() + 1)]
        heights = np.array([own.max() + 0.5 * (own.sum() > 2) for own in sizes])
        heights = np.array([most]) if most else heights
        tops = heights.cumsum() - heights
        self.lowest, self.highest = tops[bands], (tops + heights - 1)[bands]

    def start(self, rng: np.random.Generator) -> Array:
        """A random order in each layer, improved by sorting on the neighbours' mean slot."""
        layer, slot = self.layer, rng.random(len(self.first))
        down = [(k, self.causes) for k in range(self.last + 1)]
        for k, near in [*down, *((k, self.effects) for k, _ in reversed(down)), *down]:
            nodes = np.flatnonzero(layer == k)
            pull = [slot[near[node] or [node]].mean() + 0.01 * slot[node] for node in nodes]
            slot[nodes[np.argsort(pull, kind="stable")]] = np.arange(len(nodes)) - len(nodes) / 2
        if not self.bounded:
            return layer + 1j * (slot + 0.5)
        before = (
            (layer == layer[:, None]) & (self.bands == self.bands[:, None]) & (slot < slot[:, None])
        )
        return layer + 1j * (self.lowest + before.sum(axis=1))

    def options(self, places: Array, node: int) -> Array:
        """The free places after a node's causes and before its effects."""
        low = places.real[self.causes[node]].max(initial=-1) + 1
        high = places.real[self.effects[node]].min(initial=self.last + 1)
        here = places[node]
        layers = np.arange(max(low, here.real - 2), min(high, here.real + 3))
        slots = np.arange(places.imag.min() - 1, places.imag.max() + 1.1, 0.5)
        if self.bounded:
            slots = np.arange(self.lowest[node], self.highest[node] + 0.1, 0.5)
        grid = (layers[:, None] + 1j * slots[np.abs(slots - here.imag) <= 5]).ravel()
        apart = grid[:, None] - np.delete(places, node)
        return grid[~((apart.real == 0) & (np.abs(apart.imag) < 1)).any(axis=1)]

    def costs(self, places: Array, node: int, options: Array) -> Array:
        """For each option, all of the layout's cost that depends on where this node is."""
        own, here = self.own[node], options[:, None, None]
        weight, other_weight = self.weights[own], self.weights[~own]
        far = places[self.ends[own].sum(axis=1) - node][:, None]
        a, b = places[self.ends[~own]].T
        run = far - here
        crossed = (_cross(run, a - here) * _cross(run, b - here) < 0) & (
            _cross(b - a, here - a) * _cross(b - a, far - a) < 0
        )
        cost = CROSSING * (crossed @ other_weight) @ weight
        cost += BLOCKED * _blocked(here, far, np.delete(places, node)).sum(axis=2) @ weight
        cost += BLOCKED * _blocked(a, b, here[:, 0]) @ other_weight
        run = run[..., 0]
        page = run.real * self.aspect + 1j * run.imag
        lengths = np.abs(page) / np.sqrt(self.aspect)
        cost += (LENGTH * lengths + SLANT * run.imag**2).sum(axis=1)
        # A tie between neighbouring layers would compete with the arrows there.
        cost += 0.3 * (run.real != 0) @ (weight < 1)
        heading = page / np.abs(page)
        close = (heading[:, :, None] * heading[:, None, :].conj()).real > 0.975
        cost += NARROW * (close.sum(axis=(1, 2)) - len(weight)) / 2
        return cost + SPREAD * options.imag**2 + 0.01 * options.real

    def total(self, places: Array) -> float:
        """A score for a whole layout."""
        shares = (self.costs(places, node, places[[node]])[0] for node in range(len(places)))
        return float(sum(shares) + 1.5 * np.ptp(places.imag))

    def settle(self, places: Array, order: Sequence[int]) -> int:
        """Move nodes until none gains, and count the tries."""
        tries, pending = 0, list(order)
        while pending and tries < 5 * len(places):
            node, tries = pending.pop(0), tries + 1
            options = self.options(places, node)
            best = options[np.argmin(self.costs(places, node, options).round(9))]
            if best != places[node]:
                places[node] = best
                linked = np.unique(self.ends[self.own[node]]).tolist()
                pending += [k for k in linked if k != node and k not in pending]
        return tries

    def tuck(self, places: Array) -> None:
        """Move a box with one link that sticks out to beside its partner, if there is room."""
        for node in (k for k, own in enumerate(self.own) if own.sum() == 1 and len(places) > 2):
            others = np.delete(places, node)
            low, high, here = others.imag.min(), others.imag.max(), places[node].imag
            partner = places[self.ends[self.own[node]].sum() - node]
            if here <= low - 1 or here >= high + 1:
                way = 1 if here > high else -1
                ahead = way * (others - partner).imag[others.real == partner.real]
                if low <= partner.imag + 1.5 * way <= high and not np.any(
                    (ahead > 0) & (ahead < 2.5)
                ):
                    places[node] = partner + 1.5j * way

    def shaken(self, places: Array, rng: np.random.Generator) -> Array:
        """A copy with part of one layer reversed, or with the later layers shifted."""
        places, pivot = places.copy(), places[node := rng.integers(len(places))]
        if rng.random() < 0.3 and not self.bounded:
            places[places.real >= pivot.real] += 1j * rng.choice([-1, -0.5, 0.5, 1])
        else:
            layer = np.flatnonzero((places.real == pivot.real) & (self.bands == self.bands[node]))
            places[layer] = places[rng.permutation(layer)]
        return places


def layered(
    graph: nx.DiGraph, arrows: Pairs, ties: Pairs, aspect: float, bands: Array, most: int = 0
) -> tuple[Array, Array]:
    """Each node's layer and slot. `aspect` is the distance between layers over that of slots.

    Each of the nodes' `bands` keeps to slots of its own. With no bands, `most` can limit them.
    """
    search, rng = _Search(graph, arrows, ties, aspect, bands, most), np.random.default_rng(0)
    count = len(graph)
    budget = min(MOVES, 20 * count**2)
    best, least, spent = search.start(rng), np.inf, 0
    while spent < budget:
        places = search.start(rng) if spent < budget / 2 else search.shaken(best, rng)
        spent += search.settle(places, rng.permutation(count).tolist()) + count // 2
        if (cost := search.total(places)) < least - 1e-9:
            best, least = places, cost
    search.settle(best, range(count))
    if not search.bounded:
        search.tuck(best)
    layer, slot = np.unique(best.real, return_inverse=True)[1], best.imag
    # Of a layout and its mirror image, take the one that starts with the first names.
    if (slot - slot.mean()) @ np.arange(count) < 0 and not bands.any():
        slot = -slot
    # No more than one slot lies between a box and the next, over all the layers.
    used, position = np.unique(slot, return_inverse=True)
    return layer, np.append(0, np.minimum(np.diff(used), 1).cumsum())[position]
