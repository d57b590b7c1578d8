"""What each child process of a run does. A module here imports only what its role needs."""
