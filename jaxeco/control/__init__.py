"""Questions that differentiate through simulations: sensitivities, control and fitting."""
