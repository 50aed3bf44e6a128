"""The method of moments: equations that need the outcome's mean and nothing more."""
