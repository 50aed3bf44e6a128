"""The training rows as a problem, and the frozen schema that encodes new rows alike."""
