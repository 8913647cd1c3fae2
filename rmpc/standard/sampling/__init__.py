"""The continuous plant behind a sampled one, and the bound on what sampling leaves out."""
