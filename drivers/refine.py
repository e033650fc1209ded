"""Cut every tetrahedron of a Gmsh mesh in eight, and keep its surface groups."""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])

from drivers import arguments, running
from drivers.fem import gmsh
from drivers.fem.mesh import refined
from drivers.ranks import root_only


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh", help="a Gmsh file")
    parser.add_argument("--times", type=arguments.at_least(0), default=1, help="how often")
    parser.add_argument("-o", "--output", required=True, help="the Gmsh file to write")
    options = arguments.parse(parser)

    def refine() -> None:
        mesh = refined(gmsh.read(options.mesh), options.times)
        gmsh.write(mesh, options.output)
        print(f"wrote {options.output}: {len(mesh.points)} nodes, {len(mesh.cells)} tetrahedra")

    root_only(MPI.COMM_WORLD, refine)


if __name__ == "__main__":
    running.launch(main)
