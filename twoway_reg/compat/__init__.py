"""What statsmodels promises of an OLS model and its results, kept for a two-sided experiment.

`ols_results` answers everything that a result inherits from statsmodels. It reads hypotheses with
`restrictions`, tests them in `hypotheses` and `pairwise`, and gives values for single pairs through
`rows`, `pair_columns` and `prediction`. `labels` names the output, and `refusals` explains whatever
would be wrong for this design.
"""
