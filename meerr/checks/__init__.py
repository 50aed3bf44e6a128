"""Tests of a model's assumptions, with the bias that a departure implies."""
