"""Parameters, observations, and the outcome and measurement models. Arrays only."""
