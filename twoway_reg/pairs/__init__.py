"""The sums that every fit reads, and the three stores of pairs that give them."""
