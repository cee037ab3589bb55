"""Eight float64 lanes for numba. LLVM splits the vectors on CPUs with narrower registers."""
