"""Train a model on the steps of a scaffold, and measure it through the real runtime."""

from scaffold_training.task import Recording, Sample, Task, record, record_sync

__all__ = ["Recording", "Sample", "Task", "record", "record_sync"]
