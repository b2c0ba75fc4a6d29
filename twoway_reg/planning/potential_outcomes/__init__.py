"""The work behind `Population`, on its matrices of potential outcomes and covariates.

``matrices`` checks them, and ``from_table`` makes them from past data. ``experiments`` draws
experiments from them, in the groups that ``labels`` reads. ``theory`` computes what holds over all
assignments.

Every matrix has a row for each of the I buyers and a column for each of the J sellers. The
potential outcomes are stacked as (cell, buyer, seller), with the cells in the order 11, 10, 01, 00.
A covariate is I x J, I x 1 or 1 x J, as it describes pairs, buyers or sellers.
"""
