"""What a fit says of the user's rows: means, curves and intervals."""
