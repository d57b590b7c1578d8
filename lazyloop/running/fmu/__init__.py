"""A co-simulation unit of the Functional Mock-up Interface in place of the simulated plant."""
