"""What crosses the network, how it is counted, and how a broker is reached."""
