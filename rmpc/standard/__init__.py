"""The standard form, and a file for each step that leads to it from the stated problem."""
