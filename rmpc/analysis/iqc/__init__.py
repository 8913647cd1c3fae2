"""One file per family of multipliers; `selection` picks those that suit an uncertainty."""
