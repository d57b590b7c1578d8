"""The plant and its end of the protocol, without I/O."""
