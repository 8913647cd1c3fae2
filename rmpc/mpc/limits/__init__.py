"""The rows of the hard limits and their check. The guarantee rests on these alone."""
