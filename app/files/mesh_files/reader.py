"""Detects the format of a mesh file from its content, reads it, and names the file in every error."""

from pathlib import Path

from app.errors import InputError
from app.files.mesh_files.checks import MeshError, read_content
from app.files.mesh_files.gmsh import read_gmsh
from app.files.mesh_files.mesh_data import MeshData
from app.files.mesh_files.xdmf import read_xdmf

SCRIPT_SUFFIXES = (".geo", ".geo_unrolled", ".opt")


def read_mesh(path: Path, cell_tags: str | None = None, facet_tags: str | None = None) -> MeshData:
    """Read a Gmsh (2.2 or 4.1) or XDMF mesh, or raise a one-line `InputError`.

    `cell_tags` and `facet_tags` name the sets of tags to take from an XDMF file.
    """
    try:
        return _read_by_content(path, cell_tags, facet_tags)
    except MeshError as error:
        message = f"mesh file {path}: {error}"
    except MemoryError:
        message = f"mesh file {path}: it does not fit in memory; use a coarser mesh"
    raise InputError(" ".join(message.splitlines()))


def _read_by_content(path: Path, cell_tags: str | None, facet_tags: str | None) -> MeshData:
    content = read_content(path)
    if path.suffix.lower() in SCRIPT_SUFFIXES:
        raise MeshError(
            "it is a Gmsh script, and scripts are never run",
            "mesh it yourself (gmsh -3 FILE.geo) and give the .msh file",
        )
    if content.startswith(b"$"):
        if cell_tags is not None or facet_tags is not None:
            raise MeshError(
                "it is a Gmsh file, which has one set of groups", "remove mesh.cell_tags and mesh.facet_tags"
            )
        return read_gmsh(content)
    if content.startswith(b"<"):
        return read_xdmf(content, path, cell_tags, facet_tags)
    if content.startswith(b"\x89HDF"):
        raise MeshError("it is a bare HDF5 file", "give the .xdmf file that describes it")
    raise MeshError(
        "it is neither a Gmsh nor an XDMF mesh (and scripts are never run)",
        "export the mesh as Gmsh 4.1, Gmsh 2.2 or XDMF",
    )
