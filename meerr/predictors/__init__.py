"""The ways in which a fit predicts new rows."""
