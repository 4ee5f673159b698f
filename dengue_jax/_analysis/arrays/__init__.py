"""What the analyses do otherwise when compartments are arrays: loops, not unrolled algebra."""
