"""Upper bounds by integral quadratic constraints, and lower bounds by search."""
