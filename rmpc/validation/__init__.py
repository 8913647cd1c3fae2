"""Can a problem explain a log? Searches propose a witness or a proof, and checks decide."""
