"""The one expression tree: its parser, its interpreter and its enclosures."""
