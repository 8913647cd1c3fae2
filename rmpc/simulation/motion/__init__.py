"""How each kind of true plant moves over one sample. None of it shares code with the bounds."""
