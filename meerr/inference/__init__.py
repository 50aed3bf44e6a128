"""From influence to covariance, and from covariance to tests."""
