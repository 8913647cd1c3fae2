"""The one parser, for matrices, transfer functions and equations. It executes nothing."""
