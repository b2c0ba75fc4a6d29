"""The work behind `Population`, on its matrices of potential outcomes."""
