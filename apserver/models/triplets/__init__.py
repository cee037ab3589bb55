"""The fast model of pairs and triplets that `apserver calibrate` fits."""
