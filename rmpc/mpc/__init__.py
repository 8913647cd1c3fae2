"""The design, its online problem, the controller and the solver back ends."""
