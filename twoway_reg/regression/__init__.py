"""From pairs to coefficients and the sums of their residuals."""
