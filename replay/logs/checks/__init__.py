"""Invalid rows, and signs that valid ones do not mean what they say."""
