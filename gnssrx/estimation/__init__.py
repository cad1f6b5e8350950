"""The Kalman filter and smoother, its models, and the tuning of their noise."""
