"""Checks that apply to mesh files of every format, and `MeshError`, with which they refuse a file."""

import codecs
import stat
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files.elements import Element

MAX_FILE_BYTES = 4 * 2**30
# Out-of-plane spread, relative to the size of the mesh, that still counts as rounding.
FLATNESS_TOLERANCE = 1e-10
# Size of a cell, relative to a box with the same edge lengths, that counts as zero.
DEGENERACY_TOLERANCE = 1e-13

# The corners of the unit square (the first four) and cube, as Gmsh and VTK both number them.
_BOX_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


class MeshError(Exception):
    """A fault in a mesh file, as a cause and a remedy. `read_mesh` adds the file's name for the user."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause = cause
        self.remedy = remedy

    def within(self, companion: Path) -> "MeshError":
        """A copy of this error that names the companion file (HDF5 data, facet tags) that has the fault."""
        return MeshError(f"in {companion.name}, {self.cause}", self.remedy)


def damaged(detail: str) -> MeshError:
    return MeshError(f"it is truncated or damaged ({detail})", "copy or export it again")


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise MeshError(
            f"it holds more than the limit of {MAX_FILE_BYTES / 2**30:g} GiB",
            "use a coarser mesh, or save it without results",
        )


def check_file(path: Path) -> None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise MeshError("the file does not exist", "check the path") from None
    except OSError as error:
        raise _unreadable(error) from None
    if stat.S_ISDIR(status.st_mode):
        raise MeshError("it is a folder", "give the path of a .msh or .xdmf file")
    if not stat.S_ISREG(status.st_mode):
        raise MeshError("it is not a regular file", "save the mesh to a file and give its path")
    check_size(status.st_size)


def read_content(path: Path) -> bytes:
    """A file's bytes, without a byte order mark or leading blanks. Raises MeshError if there are none."""
    check_file(path)
    try:
        content = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    except OSError as error:
        raise _unreadable(error) from None
    if not content:
        raise MeshError("the file is empty", "export the mesh again")
    return content


def _unreadable(error: OSError) -> MeshError:
    return MeshError(f"it cannot be read ({error.strerror})", "check the path and its permissions")


def check_references(nodes: NDArray[np.int64], point_count: int) -> None:
    outside = (nodes < 0) | (nodes >= point_count)
    if outside.any():
        raise missing_node(nodes[outside][0])


def missing_node(number: int) -> MeshError:
    return MeshError(f"an element refers to node {number}, which is not defined", "export the mesh again")


def only_cell_type(elements: set[Element]) -> Element:
    """The only element of the set. Raises MeshError if cell types are mixed, or the type is not supported."""
    if len(elements) > 1:
        raise MeshError(
            "it mixes cell types: " + " and ".join(sorted(map(str, elements))),
            "mesh it with one type of cell, such as only triangles or only tetrahedra",
        )
    (element,) = elements
    if element.shape in ("prism", "pyramid"):
        raise MeshError(f"{element.shape} cells are not supported", "mesh it with tetrahedra or hexahedra")
    if element.degree is None:
        raise MeshError(
            f"{element} cells are incomplete (serendipity), which is not supported",
            "mesh it with complete cells (in Gmsh, Mesh.SecondOrderIncomplete = 0)",
        )
    highest = 2 if element.shape == "hexahedron" else 3
    if element.degree > highest:
        raise MeshError(
            f"{element} cells are of order {element.degree}, which is not supported",
            f"mesh it with order {highest} or lower",
        )
    return element


def flattened(points: NDArray[np.float64], dimension: int) -> NDArray[np.float64]:
    """The first `dimension` coordinates of points. Raises MeshError if not finite, or if the others vary."""
    if not np.isfinite(points).all():
        raise MeshError("some coordinates are not finite (NaN or infinity)", "repair the mesh")
    if points.shape[1] < dimension:
        raise damaged(f"{dimension}D cells have {points.shape[1]}D points")
    half_spread = np.ptp(points / 2, axis=0)  # halved, so that it cannot overflow
    rounding = FLATNESS_TOLERANCE * half_spread.max() + 4 * np.spacing(np.abs(points / 2).max(axis=0))
    if (half_spread > rounding)[dimension:].any():
        kind, group = ("curve", "Physical Surface") if dimension == 1 else ("surface", "Physical Volume")
        place = "along the x axis" if dimension == 1 else "in a plane z = constant"
        raise MeshError(
            f"it is a {kind} embedded in a higher dimension, which is not supported",
            f"lay it {place} or, if it only bounds the domain, mesh the inside too and add a {group}",
        )
    return np.ascontiguousarray(points[:, :dimension])


def check_cell_sizes(points: NDArray[np.float64], cells: NDArray[np.int64], element: Element) -> None:
    """Raises MeshError for cells with a repeated corner, or whose corners span no length, area or volume."""
    corners = cells[:, : element.corner_count]
    dimension = element.dimension
    # In units of the largest coordinate, nothing below overflows.
    positions = (points / (np.abs(points).max() or 1.0))[corners]
    edges = positions[:, 1:] - positions[:, :1]
    if element.corner_count > dimension + 1:
        # The Jacobian at the centre of a quadrilateral or hexahedron, up to a factor.
        edges = (2.0 * _BOX_CORNERS[1 : element.corner_count, :dimension].T - 1.0) @ edges
    box_size = np.linalg.norm(edges, axis=2).prod(axis=1)
    degenerate = np.abs(np.linalg.det(edges)) <= DEGENERACY_TOLERANCE * box_size
    degenerate |= (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)
    if degenerate.any():
        place = ", ".join(f"{coordinate:.6g}" for coordinate in points[corners[degenerate.argmax(), 0]])
        raise MeshError(
            f"it has degenerate (zero-size or collapsed) cells, {degenerate.sum()} in all, "
            f"the first at ({place})",
            "repair the geometry there and mesh it again",
        )
