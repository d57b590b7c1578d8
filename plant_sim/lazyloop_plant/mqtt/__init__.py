"""The plant on a broker: its connection, its two clocks, and many plants in one process."""
