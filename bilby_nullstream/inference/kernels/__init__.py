"""The compiled kernels. They take and return plain arrays; nothing else imports numba."""
