"""Cases, series, points, populations and maps, read from tables."""
