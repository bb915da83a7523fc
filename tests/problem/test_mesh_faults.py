"""Mesh files that would be misread without a word: sets of tags, empty groups, seams and partitions."""

import re

import numpy as np
import pytest
from mpi4py import MPI

import app
from app.space.finite_elements import domain_of
from tests.mesh_writers import Entity, Model, side_by_side, unit_box, write_gmsh, write_xdmf_sets
from tests.processes import script

KINDS = ["line", "triangle", "quad", "tetra", "hexahedron"]


def domain(path, boundary=(), **keys):
    equation = {"alpha": 0.5, "final_time": 1}
    problem = app.Problem(equation=equation, mesh={"file": path, **keys}, boundary=list(boundary))
    built = domain_of(problem, MPI.COMM_WORLD)
    for warning in built.warnings:
        assert re.fullmatch(r"mesh\.file: .*\.", warning) and not re.search(r"\bbound\b", warning)
    return built


def sizes(tags):
    return {tag.number: len(tag.members) for tag in tags}


@pytest.fixture
def sets(tmp_path):
    return lambda *grids, fields=(): write_xdmf_sets(tmp_path / "box.xdmf", SQUARE, grids, fields)


SQUARE = unit_box("triangle")
NEAR, FAR, LEFT, RIGHT = SQUARE.entities
CELLS = Entity("triangle", np.concatenate([NEAR.nodes, FAR.nodes]))
HALVES, STRIPES = [1] * 4 + [2] * 4, [1, 1, 1, 2]


@pytest.mark.parametrize("on_the_mesh", [False, True])
def test_sets_that_disagree_are_named_and_can_be_chosen(sets, on_the_mesh):
    both = ("materials", HALVES), ("zones", STRIPES)
    path = sets(fields=both) if on_the_mesh else sets(*((name, CELLS, values) for name, values in both))
    with pytest.raises(app.InputError, match=r"'materials', 'zones'.*cell_tags = \"materials\""):
        domain(path)
    assert sizes(domain(path, cell_tags="materials").regions) == {1: 4, 2: 4}
    assert sizes(domain(path, cell_tags="zones").regions) == {1: 6, 2: 2}
    with pytest.raises(app.InputError, match="did you mean 'zones'"):
        domain(path, cell_tags="zone")


def test_facet_sets_of_one_name(sets):
    path = sets(("mesh_tags", CELLS, HALVES), ("mesh_tags", LEFT, 1), ("mesh_tags", RIGHT, 1))
    with pytest.raises(app.InputError, match="facet tags, 'mesh_tags', 'mesh_tags#2'"):
        domain(path)
    built = domain(path, facet_tags="mesh_tags#2")
    assert np.array_equal(built.facets("on", "1"), built.facets("on", "right"))


def test_sets_that_agree_or_have_their_own_numbers_combine(sets):
    cells = ("materials", CELLS, HALVES), ("again", NEAR, 1), ("all", CELLS, 7)
    built = domain(sets(*cells, ("inlet", LEFT, 1), ("outlet", RIGHT, 2)))
    assert (sizes(built.regions), sizes(built.tagged_boundaries)) == ({1: 4, 2: 4, 7: 8}, {1: 2, 2: 2})
    assert not built.warnings


@pytest.mark.parametrize("field", [("conductivity", [1.0, 1.0, 1.0, 2.0]), ("partition", STRIPES)])
def test_a_field_is_not_taken_for_tags(sets, field):
    for grids, fields in (([("soils", CELLS, HALVES)], [field]), ([], [field, ("soils", HALVES)])):
        built = domain(sets(*grids, fields=fields))
        assert (sizes(built.regions), built.warnings) == ({1: 4, 2: 4}, [])
    (warning,) = domain(path := sets(fields=[field])).warnings
    assert f'set mesh.cell_tags = "{field[0]}"' in warning
    built = domain(path, cell_tags=field[0])
    assert (sizes(built.regions), built.warnings) == ({1: 6, 2: 2}, [])


def test_named_groups_without_elements(tmp_path):
    ungrouped = Model(SQUARE.points, [Entity(e.kind, e.nodes) for e in SQUARE.entities], SQUARE.names)
    built = domain(write_gmsh(tmp_path / "all.msh", ungrouped, "2.2"))
    assert "hold no elements: 'near', 'far', 'left', 'right'" in built.warnings[0]
    for find, word in ((built.facets, "left"), (built.facets, "3"), (built.cells, "near")):
        with pytest.raises(app.InputError, match=r"holds no elements; save the mesh as Gmsh 4\.1"):
            find("key", word)
    assert len(built.facets("key", "top")) == 2
    built = domain(write_gmsh(tmp_path / "all.msh", SQUARE, "4.1"))
    assert (len(built.facets("key", "left")), built.warnings) == (2, [])


def test_a_condition_on_a_group_that_is_partly_inside(tmp_path):
    model = unit_box("triangle")
    model.entities.append(Entity("line", np.array([[3, 4]]), (3,)))
    path = write_gmsh(tmp_path / "box.msh", model)
    assert not domain(path, [{"on": "right"}]).warnings
    assert "1 of the 3 facets of left (3)" in domain(path, [{"on": "left"}]).warnings[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize(
    ("layout", "has_seam"),
    [
        ({}, True),
        ({"divisions": (2, 3), "shift": (1 + 1e-7, 0.13, 0.21)}, True),
        ({"shift": (0.3, 0.3, 0.3), "scale": 0.1}, True),
        ({"shift": (1.01, 0, 0)}, False),
    ],
    ids=["matching", "not matching", "within", "apart"],
)
def test_parts_that_are_not_joined(tmp_path, kind, unit, layout, has_seam):
    model = side_by_side(kind, **layout)
    model.points *= unit
    for path in (write_gmsh(tmp_path / "two.msh", model), write_xdmf_sets(tmp_path / "two.xdmf", model)):
        assert ["not joined" in warning for warning in domain(path).warnings] == [True] * has_seam


@pytest.mark.parametrize("kind", KINDS)
def test_a_joined_mesh_of_thin_sheared_cells_has_no_seam(tmp_path, kind):
    model = unit_box(kind, 4)
    model.points[:, 0] = model.points[:, 0] ** 6 * 1e-3 + model.points[:, 1]
    assert not domain(write_gmsh(tmp_path / "box.msh", model)).warnings


def test_a_hanging_node_is_a_seam(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0.5, 0.5, 0]])
    model = Model(points, [Entity("triangle", np.array([[0, 1, 2], [1, 3, 4], [4, 3, 2]]))])
    assert "at (0.25, 0.75)" in domain(write_gmsh(tmp_path / "box.msh", model)).warnings[0]


def partitioned(kept, ghosts=True):
    model = unit_box("triangle")
    model = Model(model.points, model.entities[:2])
    for owner, entity in enumerate(model.entities, 1):
        entity.partitions = (owner, owner - 3) if ghosts else (owner,)
        entity.nodes = entity.nodes[: None if owner in kept else 0]
    return model


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
def test_one_file_of_a_split_partition(tmp_path, version, binary):
    path = tmp_path / "box.msh"
    for kept, ghosts in (([1], True), ([2], True), ([2], False)):
        with pytest.raises(app.InputError, match=f"only partition {kept[0]} .*PartitionSplitMeshFiles = 0"):
            domain(write_gmsh(path, partitioned(kept, ghosts), version, binary))
    whole = domain(write_gmsh(path, partitioned([1, 2]), version, binary))
    assert (sizes(whole.regions), whole.warnings) == ({1: 4, 2: 4}, [])


def test_the_first_partition_in_version_2_gets_a_warning(tmp_path):
    path = write_gmsh(tmp_path / "box.msh", partitioned([1], ghosts=False), "2.2")
    assert "all its cells are in partition 1" in domain(path).warnings[0]


def test_warnings_are_the_same_on_all_ranks(tmp_path):
    models = [side_by_side(kind) for kind in KINDS] + [unit_box(kind, 4) for kind in KINDS]
    models.append(Model(SQUARE.points, [Entity("triangle", NEAR.nodes[:1])], SQUARE.names))  # idle ranks
    expected = [domain(write_gmsh(tmp_path / f"{i}.msh", model)).warnings for i, model in enumerate(models)]
    code = f"""
        from mpi4py import MPI
        import app
        from app.space.finite_elements import domain_of

        for i, warnings in enumerate({expected!r}):
            problem = app.Problem(equation=dict(alpha=0.5, final_time=1), mesh=dict(file=f"{{i}}.msh"))
            assert domain_of(problem, MPI.COMM_WORLD).warnings == warnings, i
    """
    script(code, tmp_path, ranks=2)
    assert list(map(len, expected)) == [1] * 5 + [0] * 5 + [1]
