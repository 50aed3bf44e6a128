"""Formula text to a frozen specification. Sees column names, never data."""
