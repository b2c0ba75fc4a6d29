"""Placebos with any design, covariates or ratio, a batch at a time.

Each placebo gets the estimates and the intervals of a real fit, but a batch shares its passes over
the pairs: they are matrix products with the batch's assignments. The steps are those of a fit.

``sides``
    One side's clusters, with their weights, under a batch of assignments.
``columns``
    The past data's columns as matrices, and their sums by cluster.
``products``
    The columns' cross-products, under the weights of each draw.
``solution``
    The normal equations, and the residuals' sums.
``noise``
    The pair noise.
``fits``
    Puts those together, and asks the estimator for the variances.
``budget``, ``run``
    Choose the number of placebos, and loop over the batches.

The words *by number* and *in assignment order* are those of `design.draws`.
"""
