"""Repeat an experiment on a known population, through the same code as a user's fit.

A *draw* is one random assignment, with the outcomes that it reveals. ``table`` holds `simulate`,
which loops over the draws. ``draw`` fits one and compares it with the truth, and ``figures`` turns
many such results into a row of the table. ``paper`` makes the paper's two populations.
"""
