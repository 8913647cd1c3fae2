"""What the user describes: data and validation, no solver."""
