"""How a pair's sum of floats is cleared of round-off, in memory and on an engine.

Without this, 0.1 + 0.2 would exceed 0.3, and a purchase with its full refund could be positive.
Call the sum of the n events' absolute values their *gross*. Then:

- a sum within ``gross * (eps_column + n * eps_float64) / 2`` of zero is exactly zero;
- any other is rounded to ``DIGITS - ceil(log10(gross))`` decimals, if that is between 0 and
  `MOST_DECIMALS`.
"""

#: A float holds this many decimal digits.
DIGITS = 15
#: The largest power of ten that a float holds exactly.
MOST_DECIMALS = 22
