"""What `Hosted` and `metered` share: the list of models, and the reading of what providers report."""
