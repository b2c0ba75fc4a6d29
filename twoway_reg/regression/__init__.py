"""From a store of pairs to coefficients and the sums of their residuals.

- `fitting`: runs the steps below in order. Read this first.
- `regressors`: which regression it is, as codings of the cells times covariate columns.
- `centring`: centres the variables and sums them, and splits covariates into parts.
- `screening`: drops or refuses the covariates that cannot be fitted.
- `solution`: solves the normal equations from the sums.
- `levels`: the cells' levels, and the solution for the outcome over them, which gives lifts.
- `residuals`: the sums of a solution's residuals. `second_pass` sums those that need the pairs.
- `solved`: the `Regression`, which holds all that an estimator of variance may read.
"""
