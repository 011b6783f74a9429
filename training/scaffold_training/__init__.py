"""Train a model on the steps of a scaffold, and measure it through the real runtime."""

from scaffold_training.recording import Recording, record, record_sync
from scaffold_training.task import Sample, Task

__all__ = ["Recording", "Sample", "Task", "record", "record_sync"]
