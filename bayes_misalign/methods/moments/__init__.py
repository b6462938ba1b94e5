"""The paper's moments, their covariance and their weights."""
