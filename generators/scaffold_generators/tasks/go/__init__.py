"""Go on a 4x4 board: the rules, an exact solver, a notation for proofs, a checker and a trained model."""
