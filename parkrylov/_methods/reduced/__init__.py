"""The stiff method: Galerkin projection on one basis, grown by shift and invert."""
