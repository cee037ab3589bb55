"""Message-passing networks, and users' own models. PyTorch is imported when one is loaded."""
