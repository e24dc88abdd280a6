"""What the signal holds and what is free in the noise: the likelihood and the prior."""
