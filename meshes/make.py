"""Make each .msh file here from its .geo source: ./run python meshes/make.py"""

from pathlib import Path

import gmsh

for source in sorted(Path(__file__).parent.glob("*.geo")):
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.open(str(source))
    gmsh.model.mesh.generate(3)
    gmsh.write(str(source.with_suffix(".msh")))
    gmsh.finalize()
