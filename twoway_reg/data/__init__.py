"""What every reader of data shares: the request, the units, and the rules that judge the counts."""
