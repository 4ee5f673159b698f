"""Many sweeps or solves with a purpose: thresholds, sensitivity, bifurcations, control, fits."""
