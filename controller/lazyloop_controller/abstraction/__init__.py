"""From a problem to its hypergraph, by sample points or by enclosures."""
