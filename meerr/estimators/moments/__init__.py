"""The corrected score, which needs no distribution for the outcome."""
