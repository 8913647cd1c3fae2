"""Target, estimate and prices. They only propose plans, and no limit rests on them."""
