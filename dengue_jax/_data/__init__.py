"""Reading users' tables and maps. Nothing here imports JAX."""
