"""Read Gmsh and XDMF meshes into plain arrays, in serial, without DOLFINx.

The formats are parsed here on purpose. The gmsh module runs any file that it does not recognise, and
a `.opt` file beside a mesh, as a script. meshio keeps only one physical group of an entity that is in
several, and fails on files written with Mesh.SaveAll.
"""

from app.files.mesh_files.mesh_data import Group, MeshData
from app.files.mesh_files.reader import read_mesh

__all__ = ["Group", "MeshData", "read_mesh"]
