"""The training data of the bundled reader of puzzles in words."""
