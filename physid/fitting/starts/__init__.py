"""Where a fit begins: first states, the scales of nets, and the routes from a guess to a candidate."""
