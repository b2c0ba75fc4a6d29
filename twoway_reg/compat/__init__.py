"""statsmodels' contract: hypotheses, prediction, labels and refusals."""
