"""Where a fit begins: first states, the scales of nets, and the methods from a guess to a candidate."""
