"""From nonlinear equations to a linear plant with bounded slopes (slopes.md)."""
