"""bilby's likelihoods, priors, conversions and sampler."""
