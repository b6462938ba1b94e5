"""What follows from a model's draws: an `Estimate`, predictions and pointwise likelihoods."""
