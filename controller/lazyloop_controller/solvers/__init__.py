"""From a hypergraph to tables."""
