"""Map a JAX function of one point over many points. Knows nothing of epidemiology or ODEs."""
