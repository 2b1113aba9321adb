"""What the large runs stored, against slow solves of sampled and extreme policies."""
