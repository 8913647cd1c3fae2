"""The prices in the cost of a plan, against a typical cost (theory.md, "The cost")."""

STEADY_PRICE = 30.0
"""β: the steps for which a plan is taken to stay at a steady state other than the target."""

RESET_PRICE = 1e-6
"""η. It only breaks ties, in favour of forgetting the past."""

SLACK_PRICE = 1e7
"""ρ, for a soft limit that gives way by its signal's whole scale."""
