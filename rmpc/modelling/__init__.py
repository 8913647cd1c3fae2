"""Ways to state a plant. Each ends in the values of `rmpc.model`."""
