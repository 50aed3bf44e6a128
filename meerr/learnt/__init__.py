"""A predictive distribution that is learnt from the rows, for intervals alone."""
