"""What the requests of a run compete for: budgets, and slots for those in flight."""
