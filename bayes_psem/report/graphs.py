"""What a graph says with no data, as a summary and for JSON."""

from __future__ import annotations

from typing import Any

from bayes_psem.graph.causal import CausalGraph
from bayes_psem.report.document import Section, Summary


def graph_record(graph: CausalGraph) -> dict[str, Any]:
    """The MAG, the districts and the claims."""
    mag = graph.to_mag()
    return {
        **{
            name: list(getattr(graph, name))
            for name in ("given", "modelled", "latents", "selections")
        },
        "mag": {kind: getattr(mag, kind) for kind in ("directed", "bidirected", "undirected")},
        "districts": [sorted(district) for district in graph.districts],
        "claims": [{"a": c.a, "b": c.b, "given": sorted(c.given)} for c in graph.basis_set()],
        "notes": list(graph.notes),
    }


def graph_summary(graph: CausalGraph) -> Summary:
    """The same, to read."""
    mag, claims = graph.to_mag(), [f"- {claim}" for claim in graph.basis_set()]
    kinds = {"->": mag.directed, "<->": mag.bidirected, "--": mag.undirected}
    edges = [f"- {a} {mark} {b}" for mark, pairs in kinds.items() for a, b in pairs]
    return Summary.of(
        [
            Section("Maximal ancestral graph", edges or ["No edges."]),
            Section("Districts", [f"- {', '.join(sorted(nodes))}" for nodes in graph.districts]),
            Section(
                f"Claims of independence ({len(claims)})", claims or ["None: cannot be tested."]
            ),
            Section("Notes", [f"- {note}" for note in graph.notes]),
        ]
    )
