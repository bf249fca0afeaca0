"""The acyclic orientations of a graph, on nodes numbered from 0."""

from collections.abc import Iterator, Sequence


def acyclic_orders(p: int, edges: Sequence[Sequence[int]]) -> Iterator[list[int]]:
    """One topological order for each acyclic orientation, lazily.

    Edges are directed one at a time. An acyclic choice always extends, so no branch is wasted.
    """
    # Bit j of reach[i] says that j is i or one of its descendants.
    stack = [(0, [1 << node for node in range(p)])]
    while stack:
        done, reach = stack.pop()
        for n in range(done, len(edges)):
            a, b = edges[n]
            if not (reach[a] >> b & 1 or reach[b] >> a & 1):
                stack.append((n + 1, _joined(reach, b, a)))
                reach = _joined(reach, a, b)
        descendants = [below.bit_count() for below in reach]
        yield sorted(range(p), key=descendants.__getitem__, reverse=True)


def _joined(reach: list[int], parent: int, child: int) -> list[int]:
    bit, gained = 1 << parent, reach[child]
    return [below | gained if below & bit else below for below in reach]
