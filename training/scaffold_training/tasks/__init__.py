"""The tasks that the bundled recipes name."""
