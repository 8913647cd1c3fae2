"""One file per family of multipliers: the proof that it is an IQC of its class."""
