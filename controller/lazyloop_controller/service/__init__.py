"""The running controller: reports in, answers out."""
