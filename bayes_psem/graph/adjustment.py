"""Sets of variables to adjust for, by the criterion of Shpitser et al. (2010)."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from bayes_psem.graph.dag import Dag, bits


def minimal_adjustments(
    dag: Dag, cause: str, outcome: str, observed: int
) -> Iterator[frozenset[str]]:
    """Each minimal set of `observed` nodes that blocks all but the causal paths."""
    x, y = dag.mask([cause]), dag.mask([outcome])
    causal = dag.descendants(x) & dag.ancestors(y) & ~x
    forbidden = dag.descendants(causal) | x | y
    if dag.selected & forbidden:
        return
    # The same nodes, less the first arrow of each causal path.
    parents = {
        node: [dag.nodes[p] for p in bits(dag.parents[i] & ~(x if causal >> i & 1 else 0))]
        for i, node in enumerate(dag.nodes)
    }
    cut = Dag(parents, dag.names(dag.selected))
    x, y, allowed = (cut.mask(dag.names(mask)) for mask in (x, y, observed & ~forbidden))
    within = cut.ancestors(x | y | cut.selected)
    pool = allowed & within

    def nearest(side: int) -> int | None:
        """The minimal cut closest to a connected set that holds the cause."""
        border = cut.reach(side, pool | cut.selected, within)
        if border & y:
            return None
        border &= pool & ~side
        return cut.reach(y, border | cut.selected, within) & border

    # Every minimal cut is reached by stepping across one node of another.
    waiting, seen = deque([nearest(x)]), set()
    while waiting:
        if (found := waiting.popleft()) is None or found in seen:
            continue
        seen.add(found)
        yield cut.names(found)
        side = cut.reach(x, found | cut.selected, within) & ~found & ~cut.selected
        waiting += [nearest(side | 1 << i) for i in bits(found)]
