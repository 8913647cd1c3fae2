"""Problem, design and certificate files."""
