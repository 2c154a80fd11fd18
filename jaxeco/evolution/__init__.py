"""How a system moves its states on in time, as analyses see it."""
