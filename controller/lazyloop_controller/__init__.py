"""The controller process, its tables, and how they are made."""
