"""What a worker stores with its output, in one transaction, so that another can go on from there."""
