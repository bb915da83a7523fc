import codecs
import os
from functools import partial

import h5py
import numpy as np
import pytest

from app.errors import InputError
from app.files.mesh_files import checks, read_mesh
from tests.mesh_writers import Entity, Model, unit_box, write_dolfinx_xdmf, write_gmsh, write_with_meshio

CELL_TYPES = {
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}
GMSH = {
    "2.2 text.msh": partial(write_gmsh, version="2.2"),
    "2.2 binary.msh": partial(write_gmsh, version="2.2", binary=True),
    "4.1 text.msh": write_gmsh,
    "4.1 binary.msh": partial(write_gmsh, binary=True),
}
OWN = GMSH | {"inline.xdmf": partial(write_dolfinx_xdmf, inline=True)}
WRITERS = OWN | {
    "big endian.msh": partial(write_gmsh, binary=True, byte_order=">"),
    "meshio.msh": partial(write_with_meshio, file_format="gmsh22", binary=True),
    "dolfinx.xdmf": write_dolfinx_xdmf,
    "meshio.xdmf": write_with_meshio,
    "meshio inline.xdmf": partial(write_with_meshio, data_format="XML"),
}


@pytest.fixture
def write(tmp_path):
    return lambda model, name="4.1 text.msh", **options: WRITERS[name](tmp_path / name, model, **options)


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_mesh(path)
    message = str(caught.value)
    assert str(path) in message and "; " in message and "\n" not in message
    return message


def edited(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    return path


def assert_matches(mesh, model):
    """The cells and groups lie where those of a `unit_box` do."""
    points = model.points[:, : model.dimension]
    near, far, left, right = (points[entity.nodes] for entity in model.entities[:4])
    assert np.array_equal(mesh.points[mesh.cells], np.concatenate([near, far]))
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))
    assert [group.number for group in mesh.regions + mesh.boundaries] == [1, 2, 3, 4]
    for group, expected in zip(mesh.regions, (near, far), strict=True):
        assert np.array_equal(mesh.points[mesh.cells[group.members]], expected)
    for group, expected in zip(mesh.boundaries, (left, right), strict=True):
        assert np.array_equal(mesh.points[group.members], expected)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kind", CELL_TYPES)
def test_every_cell_type_in_every_format(write, kind, name):
    model = unit_box(kind)
    mesh = read_mesh(write(model, name))
    assert_matches(mesh, model)
    assert (mesh.cell_type, mesh.degree) == (CELL_TYPES[kind], 1)
    assert mesh.node_order == ("gmsh" if name.endswith(".msh") else "vtk")
    assert (mesh.points.dtype, mesh.cells.dtype) == (np.float64, np.int64)
    if name in GMSH:
        assert [group.name for group in mesh.regions + mesh.boundaries] == ["near", "far", "left", "right"]


@pytest.mark.parametrize("name", GMSH)
def test_parametric_nodes_with_scattered_tags(write, name):
    model = unit_box("triangle")
    tags = [70, 3, 2_000_000_000, 8, 15, 4, 99, 100, 12]
    assert_matches(read_mesh(write(model, name, parametric=True, node_tags=tags)), model)


@pytest.mark.parametrize("name", ["2.2 text.msh", "4.1 text.msh", "inline.xdmf"])
def test_files_saved_on_windows(write, name):
    path = write(model := unit_box("quad"), name)
    path.write_bytes(codecs.BOM_UTF8 + path.read_bytes().replace(b"\n", b"\r\n"))
    assert_matches(read_mesh(path), model)


@pytest.mark.parametrize("name", GMSH)
def test_unknown_sections_are_skipped(write, name):
    path = write(model := unit_box("quad"), name)
    assert_matches(read_mesh(edited(path, b"$Nodes", b"$Notes\nsee $Nodes\n$EndNotes\n$Nodes")), model)


@pytest.mark.parametrize("name", GMSH)
def test_overlapping_and_unnamed_groups(write, name):
    model = unit_box("triangle")
    for entity, extra in zip(model.entities, (7, 7, -8, 8), strict=True):
        entity.groups += (extra,)
    mesh = read_mesh(write(model, name))
    assert len(mesh.cells) == 8
    assert [(group.name, len(group.members)) for group in mesh.regions] == [
        ("near", 4),
        ("far", 4),
        (None, 8),
    ]
    assert [(group.number, len(group.members)) for group in mesh.boundaries] == [(3, 2), (4, 2), (8, 4)]


@pytest.mark.parametrize("name", WRITERS)
def test_no_groups(write, name):
    model = unit_box("tetra")
    mesh = read_mesh(write(Model(model.points, [Entity(e.kind, e.nodes) for e in model.entities]), name))
    assert (len(mesh.cells), mesh.regions, mesh.boundaries) == (48, (), ())


@pytest.mark.parametrize("name", [*GMSH, "meshio.xdmf"])
def test_stray_points_lines_and_facets_are_dropped(write, name):
    model = unit_box("tetra")
    model.points = np.vstack([[9, 9, 9], model.points])
    for entity in model.entities:
        entity.nodes += 1
    for kind, nodes in (("vertex", [0]), ("line", [1, 2]), ("triangle", [0, 1, 2])):
        model.entities.append(Entity(kind, np.array([nodes]), (3,)))
    assert_matches(read_mesh(write(model, name)), model)


@pytest.mark.parametrize("name", WRITERS)
def test_curved_cells_keep_their_nodes_and_facets_their_corners(write, name):
    points = np.array([[0, 0, 2], [1, 0, 2], [0, 1, 2], [0.5, 0, 2], [0.7, 0.7, 2], [0, 0.5, 2]])
    entities = [Entity("triangle6", np.arange(6)[None]), Entity("line3", np.array([[1, 2, 4]]), (1,))]
    mesh = read_mesh(write(Model(points, entities), name))
    assert mesh.degree == 2
    assert np.array_equal(mesh.points[mesh.cells[0]], points[:, :2])
    assert mesh.boundaries[0].members.tolist() == [[1, 2]]


@pytest.mark.parametrize("scale", [1e-9, 1e9, (1, 1e-6, 1e-6)])
def test_small_large_and_thin_cells_are_not_degenerate(write, scale):
    model = unit_box("tetra")
    model.points *= scale
    assert_matches(read_mesh(write(model)), model)


@pytest.mark.parametrize("renumbered", [False, True])
def test_facets_from_a_sibling_file(tmp_path, renumbered):
    model, facets = unit_box("triangle"), unit_box("triangle")
    if renumbered:
        facets = Model(model.points[::-1], [Entity(e.kind, 8 - e.nodes, e.groups) for e in model.entities])
    path = write_with_meshio(tmp_path / "box.xdmf", model, [2], "subdomains")
    write_with_meshio(tmp_path / "box_facets.xdmf", facets, [1], "name_to_read")
    assert_matches(read_mesh(path), model)
    facets.points = facets.points + 0.1
    write_with_meshio(tmp_path / "box_facets.xdmf", facets, [1])
    assert "in box_facets.xdmf, the facets use points that the mesh lacks" in refusal(path)


def test_paths_that_are_no_mesh(tmp_path):
    assert "does not exist" in refusal(tmp_path / "absent.msh")
    assert "folder" in refusal(tmp_path)
    os.mkfifo(tmp_path / "pipe.msh")
    assert "not a regular file" in refusal(tmp_path / "pipe.msh")
    (path := tmp_path / "box.msh").touch()
    assert "empty" in refusal(path)
    os.truncate(path, checks.MAX_FILE_BYTES + 1)
    assert "4 GiB" in refusal(path)
    path.unlink()


@pytest.mark.parametrize("name", ["box.geo", "box.msh"])
def test_scripts_are_never_run(tmp_path, name):
    (tmp_path / name).write_text(f'Printf("ran") > "{tmp_path / "witness"}";\n')
    assert "never run" in refusal(tmp_path / name)
    assert not (tmp_path / "witness").exists()


@pytest.mark.parametrize("name", OWN)
def test_truncation_at_every_byte(write, name):
    path = write(unit_box("line"), name)
    for length in reversed(range(len(path.read_bytes().rstrip()))):
        os.truncate(path, length)
        refusal(path)


@pytest.mark.parametrize("name", OWN)
def test_a_damaged_byte_is_read_or_refused(write, name):
    path = write(unit_box("line"), name)
    content = path.read_bytes()
    random = np.random.default_rng(0)
    with path.open("r+b", buffering=0) as file:
        for position in range(len(content)):
            file.seek(0)
            file.write(content[:position] + bytes([random.choice(list(b"09- \x7f\xff"))]))
            try:
                read_mesh(path)
            except InputError as error:
                assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("4.1 text.msh", b"4.1 0 8", b"4 0 8", "version 4 "),
        ("2.2 text.msh", b"$MeshFormat", b"$NOD", "version 1 "),
        ("2.2 text.msh", b"$Nodes\n9", b"$Nodes\n9000000000000", "counts"),
        ("2.2 binary.msh", b"$Nodes\n9", b"$Nodes\n9000000000000", "counts"),
        ("2.2 binary.msh", b"$Elements\n12", b"$Elements\n9000000000000", "damaged"),
        ("4.1 text.msh", b"2 1 0 9\n", b"2 1 0 9000000000000\n", "counts"),
        ("4.1 text.msh", b"$Nodes\n1 ", b"$Nodes\n9000000000000 ", "counts"),
        ("2.2 text.msh", b"\n9 1.0", b"\n10 1.0", "node 9, which is not defined"),
        ("2.2 text.msh", b"\n9 1.0", b"\n8 1.0", "same number"),
        ("2.2 text.msh", b"0.5", b"0,5", "malformed"),
        ("inline.xdmf", b'"9 2"', b'"9000000000000 2"', "Dimensions"),
        ("inline.xdmf", b">0 3 4", b">0 3 9", "node 9, which is not defined"),
        ("inline.xdmf", b">0 3 4", b">0 3 8", "tags cells that are not in the mesh"),
        ("inline.xdmf", b"Triangle", b"Polygon", "'Polygon' is not supported"),
        ("dolfinx.xdmf", b"dolfinx.h5", b"moved.h5", "in moved.h5, the file does not exist"),
    ],
)
def test_damage_is_named(write, name, old, new, cause):
    assert cause in refusal(edited(write(unit_box("triangle"), name), old, new))


def test_damaged_hdf5(write):
    path = write(unit_box("triangle"), "dolfinx.xdmf")
    data = path.with_suffix(".h5")
    assert "give the .xdmf" in refusal(data)
    with h5py.File(data, "r+") as file:
        del file["Mesh/0"]
        file.create_dataset("Mesh/0", shape=(10**12, 2), dtype=float, chunks=(10, 2))
    assert "more values than it stores" in refusal(path)
    os.truncate(data, data.stat().st_size // 2)
    assert "in dolfinx.h5, it is truncated" in refusal(path)


@pytest.mark.parametrize("name", [*GMSH, "meshio.xdmf"])
@pytest.mark.parametrize(
    ("kind", "axis", "value", "cause"),
    [
        ("triangle", 0, np.nan, "not finite"),
        ("tetra", 2, np.inf, "not finite"),
        ("triangle", 2, 0.1, "surface embedded"),
        ("line", 1, 0.1, "curve embedded"),
        ("line", 0, 0.5, "degenerate"),
        ("triangle", 0, 0.5, "degenerate"),
    ],
)
def test_a_misplaced_point(write, name, kind, axis, value, cause):
    model = unit_box(kind)
    model.points[0, axis] = value
    assert cause in refusal(write(model, name))


@pytest.mark.parametrize("kind", ["quad", "tetra", "hexahedron"])
def test_flat_cells(write, kind):
    model = unit_box(kind)
    model.points[:, 1] = 0.3 * model.points[:, 0]
    assert "degenerate" in refusal(write(model))


@pytest.mark.parametrize("name", ["2.2 binary.msh", "4.1 text.msh", "meshio.xdmf"])
@pytest.mark.parametrize(
    ("node_counts", "cause"),
    [
        ({"triangle": 3, "quad": 4}, "quadrilateral and triangle"),
        ({"triangle": 3, "triangle6": 6}, "6-node triangle and triangle"),
        ({"wedge": 6}, "prism"),
        ({"pyramid": 5}, "pyramid"),
        ({"quad8": 8}, "serendipity"),
        ({"hexahedron64": 64}, "order 3"),
        ({"vertex": 1}, "no cells"),
    ],
)
def test_unsupported_cells_are_named(write, name, node_counts, cause):
    entities = [Entity(kind, np.arange(count)[None]) for kind, count in node_counts.items()]
    assert cause in refusal(write(Model(unit_box("hexahedron", 3).points, entities), name))
