"""The paper's one-step method: moments, their covariance, weights, the distance and its minimum."""
