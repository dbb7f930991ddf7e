"""From one steady state to all of them."""
