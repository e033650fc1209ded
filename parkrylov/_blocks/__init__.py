"""The distributed block vector and the operator Σ J^ℓ ⊗ A_ℓ."""
