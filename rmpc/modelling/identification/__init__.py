"""From logs to transfer functions with a bound on their mismatch. See identification.md."""
