"""What makes two sweeps the same, across upgrades of JAX and of this package."""
