"""Certify a linear controller that the user already has: a proof, or a violating run."""
