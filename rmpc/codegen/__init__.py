"""The controller as C99: `source` fills the templates, and `compiled` runs the result."""
