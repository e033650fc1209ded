"""Arrays, meshes and results in; fields out."""
