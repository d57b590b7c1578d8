"""A closed loop's rules and conditions. The plant interprets them, and `evaluate` compiles them."""
