"""The tasks that come with a trained model: each has its readers, its notation and its weights."""
