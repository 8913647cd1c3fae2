"""The solvers of a chain: Clarabel or the user's, and a Riccati recursion for large plants."""
