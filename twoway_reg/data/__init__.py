"""Read and check the user's tables."""
