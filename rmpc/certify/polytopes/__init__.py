"""Check backward-reachable polytopes."""
