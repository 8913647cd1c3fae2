"""Numbers and formulas written as text. Nothing in them is executed."""
