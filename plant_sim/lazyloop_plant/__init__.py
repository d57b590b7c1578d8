"""The plant process: integrates, detects events, sends cell indices, holds the last command."""
