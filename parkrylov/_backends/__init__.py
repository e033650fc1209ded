"""The operator L = Σ G_k ⊗ M⁻¹A_k on block vectors: by PETSc alone, and by a compiled kernel."""
