"""The true closed loop, the adversary and the constraint monitor."""
