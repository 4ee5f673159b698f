"""Follow equilibria and periodic orbits along a parameter, and locate their bifurcations."""
