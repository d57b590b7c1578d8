"""From a problem to a hypergraph, and from the hypergraph to tables."""
