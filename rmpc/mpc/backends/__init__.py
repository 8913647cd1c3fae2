"""One file per solver; `registry` names them."""
