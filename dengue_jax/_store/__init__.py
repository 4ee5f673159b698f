"""The zarr format of a sweep, and writing it so that a killed run loses nothing. No JAX here."""
