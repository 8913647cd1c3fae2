"""Check chains of dissipation inequalities, their multipliers, and series."""
