"""Choose a vine in which the pairs with no `~~` are marginally independent.

Variables join one at a time. Each is paired with the earlier ones in some sequence, given those
before in the sequence. If the sequence starts with all the variables that it has no `~~` with, it
is independent of them. The vine is regular if each step's conditional distribution is one that
earlier pairs already give.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import count

Step = tuple[int, tuple[int, ...]]
"""A variable, and the sequence of earlier ones that it is paired with."""

Conditionals = frozenset[tuple[int, frozenset[int]]]

_MOST_TRIES = 20_000


def _sequences(
    earlier: Sequence[int], apart: set[int], known: Conditionals, done: tuple[int, ...] = ()
) -> Iterator[tuple[int, ...]]:
    left = [other for other in earlier if other not in done]
    if not left:
        yield done
    for other in [other for other in left if other in apart] or left:
        if (other, frozenset(done)) in known:
            yield from _sequences(earlier, apart, known, (*done, other))


def _gained(member: int, sequence: tuple[int, ...]) -> Conditionals:
    own = {(member, frozenset(sequence[:k])) for k in range(len(sequence) + 1)}
    others = {(other, frozenset((*sequence[:k], member))) for k, other in enumerate(sequence)}
    return frozenset(own | others)


def find_vine(members: Sequence[int], joined: Collection[frozenset[int]]) -> list[Step] | None:
    """The first such vine, preferring `members`' order; None if there is none."""
    tries = count()

    def extend(steps: list[Step], known: Conditionals) -> list[Step] | None:
        placed = [member for member, _ in steps]
        if len(placed) == len(members):
            return steps
        earlier = [member for member in members if member in placed]
        for member in (member for member in members if member not in placed):
            apart = {other for other in placed if frozenset((member, other)) not in joined}
            for sequence in _sequences(earlier, apart, known):
                if next(tries) > _MOST_TRIES:
                    return None
                if found := extend([*steps, (member, sequence)], known | _gained(member, sequence)):
                    return found
        return None

    return extend([], frozenset())


def concatenate(vines: Sequence[list[Step]]) -> list[Step]:
    """One regular vine that holds each of the given ones."""
    steps: list[Step] = []
    for vine in vines:
        before = (*steps[-1][1], steps[-1][0]) if steps else ()
        steps += [(member, sequence + before) for member, sequence in vine]
    return steps


def with_last(steps: list[Step], wanted: Collection[int]) -> list[Step]:
    """The same vine, ordered so that `wanted` variables come as late as they can.

    Either variable of a vine's top pair can be its last, and what is left is a vine again.
    """
    edges = {
        (frozenset((member, other)), frozenset(sequence[:k]))
        for member, sequence in steps
        for k, other in enumerate(sequence)
    }
    left, ordered = [member for member, _ in steps], []
    while edges:
        top = max(edges, key=lambda edge: len(edge[1]))[0]
        last = max(top, key=lambda member: (member in wanted, left.index(member)))
        own = sorted((edge for edge in edges if last in edge[0]), key=lambda edge: len(edge[1]))
        ordered.append((last, tuple(min(pair - {last}) for pair, _ in own)))
        edges -= set(own)
        left.remove(last)
    return [(left[0], ()), *ordered[::-1]]
