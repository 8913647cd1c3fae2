"""Exact and outward-rounded arithmetic, on which every check rests."""
