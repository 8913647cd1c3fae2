"""Single precision: the same code in `float`, with margins that cover its rounding."""
