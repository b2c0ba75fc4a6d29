"""Size an experiment from past data: `power` and `plot_power`.

Effects are taken to be constant. An estimate's error and its interval's width then do not depend
on the effect's size, so experiments with no effect give the power at every size. A *placebo* is
such an experiment: a random assignment laid over the past outcomes. A *split* is a choice of the
buyers' and the sellers' treated fractions.

``table`` holds `power`. For each split, ``planner`` takes the standard errors from ``variation``,
and `NullDraws` from one of four sources:

``placebo``
    Thousands of placebos at once, for the commonest case.
``batched/``
    Placebos with any design, covariates or ratio, for an estimator that takes many fits at once.
    Where they are few, ``calibration`` weighs them.
``refits``
    Placebos that each go through a real fit. Any estimator, but many times slower.
``large_sample``
    A model of what placebos would give, for large past data. ``model_doubts`` says when it fails.

``sensitivity`` turns the draws into power and the minimum detectable effect.

Q and N are as in ``docs/mathematics.rst``. A side's Q_p is the estimated variance that its arm p
gives a contrast, and N_pq is the part of the variance that comes from pair noise in cell (p, q).
"""
