"""The planner of `bundled:qa`: questions, and the plans that answer them."""
