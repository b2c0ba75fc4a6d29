"""The one set of rules that turns a reader's counts into errors, notes and warnings.

No reader imports this folder, so data in memory and data on an engine cannot be judged apart.
"""
