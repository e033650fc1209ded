"""Linear finite elements on tetrahedral Gmsh meshes. Needs the `mesh` extra."""

from importlib.util import find_spec

if not (find_spec("meshio") and find_spec("skfem")):
    raise ModuleNotFoundError(
        "the finite-element drivers need meshio and scikit-fem: pip install '.[mesh]'"
    )
