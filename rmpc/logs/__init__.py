"""What starts from a log: a problem identified from it, and a problem checked against it."""
