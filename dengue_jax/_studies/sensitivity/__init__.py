"""Global sensitivity: space-filling designs, Sobol indices and partial rank correlations."""
