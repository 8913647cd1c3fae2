"""From transfer functions to a sampled plant. transfer-functions.md has the proof."""
