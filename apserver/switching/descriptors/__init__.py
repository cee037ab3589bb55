"""The descriptors g: how unlike the bulk each atom's surroundings are."""
