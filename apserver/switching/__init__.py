"""From positions to the switching parameter λ, and back again for the ∇λ force."""
