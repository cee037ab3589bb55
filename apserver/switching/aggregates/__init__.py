"""From each atom's g to its d: the mean and the halo."""
