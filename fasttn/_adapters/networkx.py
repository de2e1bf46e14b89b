"""A network's graph for networkx."""

from typing import Any

from .._network.network import Network
from .._optional import require


def to_networkx(network: Network) -> Any:
    graph = require("networkx", "networkx", "to_networkx").Graph()
    for mode, size in enumerate(network.shape):
        named = {"name": network.axis_names[mode]} if network.axis_names else {}
        graph.add_node(mode, size=size, **named)
    graph.add_weighted_edges_from([(*edge, rank) for edge, rank in network.ranks.items()], "rank")
    return graph
