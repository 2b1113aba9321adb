"""Evidence for a price: a simulated second opinion, and how one policy's value arose."""
