"""Numbers and matrices written as text. Nothing in them is executed."""
