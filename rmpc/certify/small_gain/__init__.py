"""Check impulse bounds by the small-gain recursion."""
