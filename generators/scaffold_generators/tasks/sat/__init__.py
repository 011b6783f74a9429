"""Boolean satisfiability: readers, the notation, an exact teacher, a step checker and a small model."""
