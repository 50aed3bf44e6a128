"""DataFrames to arrays, with the training encoding frozen for new rows."""
