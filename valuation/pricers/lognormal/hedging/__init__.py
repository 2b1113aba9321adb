"""Tables of the hedge target at every later month, from one backward pass of the lattice."""
