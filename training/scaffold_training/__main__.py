"""`python -m scaffold_training RECIPE` is `scaffold train RECIPE`."""

from scaffold_training.cli import train

train()
