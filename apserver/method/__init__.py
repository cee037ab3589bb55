"""The paper's method, in its order: λ, both models, the seam term and ∇λ."""
