"""Small meshes of the unit box, and writers for the formats that subdiffx reads."""

import itertools
import struct
from dataclasses import dataclass, field

import h5py
import numpy as np

# By the names that meshio uses: dimension, Gmsh's type, XDMF's type.
KINDS = {
    "vertex": (0, 15, "PolyVertex"),
    "line": (1, 1, "PolyLine"),
    "line3": (1, 8, "Edge_3"),
    "triangle": (2, 2, "Triangle"),
    "triangle6": (2, 9, "Triangle_6"),
    "quad": (2, 3, "Quadrilateral"),
    "quad8": (2, 16, "Quadrilateral_8"),
    "tetra": (3, 4, "Tetrahedron"),
    "hexahedron": (3, 5, "Hexahedron"),
    "hexahedron64": (3, 92, "Hexahedron_64"),
    "wedge": (3, 6, "Wedge"),
    "pyramid": (3, 7, "Pyramid"),
}
# How a box is cut into cells. Bit i of a corner's number is its offset along axis i.
BOX_CELLS = {
    "vertex": [[0]],
    "line": [[0, 1]],
    "triangle": [[0, 1, 3], [0, 3, 2]],
    "quad": [[0, 1, 3, 2]],
    "tetra": [[0, a, a + b, 7] for a, b in itertools.permutations((1, 2, 4), 2)],
    "hexahedron": [[0, 1, 3, 2, 4, 5, 7, 6]],
}
FACET_KINDS = {
    "line": "vertex",
    "triangle": "line",
    "quad": "line",
    "tetra": "triangle",
    "hexahedron": "quad",
}


@dataclass
class Entity:
    kind: str
    nodes: np.ndarray
    groups: tuple = ()
    partitions: tuple = ()  # its owner, then with a minus those in which it is a ghost

    @property
    def dimension(self):
        return KINDS[self.kind][0]


@dataclass
class Model:
    points: np.ndarray  # always three coordinates
    entities: list
    names: dict = field(default_factory=dict)  # by dimension and number

    @property
    def dimension(self):
        return max(entity.dimension for entity in self.entities)

    def of_dimension(self, dimension):
        return [entity for entity in self.entities if entity.dimension == dimension]


def unit_box(kind, divisions=2):
    """Regions `near` (1, x < 1/2) and `far` (2), then boundaries `left` (3, x = 0) and `right` (4)."""
    dimension = KINDS[kind][0]
    shape = (divisions + 1,) * dimension
    points = np.zeros((np.prod(shape), 3))
    points[:, :dimension] = np.indices(shape).reshape(dimension, -1).T / divisions
    grid = np.arange(len(points)).reshape(shape)
    middle = divisions // 2
    entities = [
        _fill(kind, grid[: middle + 1], 1),
        _fill(kind, grid[middle:], 2),
        _fill(FACET_KINDS[kind], grid[0, ...], 3),
        _fill(FACET_KINDS[kind], grid[-1, ...], 4),
    ]
    labels = zip(entities, ("near", "far", "left", "right"), strict=True)
    return Model(points, entities, {(entity.dimension, entity.groups[0]): name for entity, name in labels})


def side_by_side(kind, divisions=(2, 2), shift=(1, 0, 0), scale=1):
    """Two unit boxes that share no node. The second is scaled, then shifted."""
    first, second = (unit_box(kind, count) for count in divisions)
    moved = [Entity(kind, entity.nodes + len(first.points)) for entity in second.entities[:2]]
    kept = [Entity(kind, entity.nodes) for entity in first.entities[:2]]
    offset = np.where(np.arange(3) < first.dimension, shift, 0)
    return Model(np.vstack([first.points, scale * second.points + offset]), kept + moved)


def _fill(kind, grid, group):
    def corner(number):
        window = (slice(1, None) if number >> axis & 1 else slice(-1) for axis in range(grid.ndim))
        return np.ravel(grid[tuple(window)])

    cells = [np.column_stack([corner(number) for number in cell]) for cell in BOX_CELLS[kind]]
    return Entity(kind, np.concatenate(cells), (group,))


def write_gmsh(path, model, version="4.1", binary=False, parametric=False, node_tags=None, byte_order="<"):
    """Every entity is written, in a group or not, as Mesh.SaveAll does."""

    def record(layout, *values):
        if binary:
            return struct.pack(byte_order + layout, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, body):
        ending = b"" if body.endswith(b"\n") else b"\n"
        return f"${name}\n".encode() + body + ending + f"$End{name}\n".encode()

    tags = np.arange(1, len(model.points) + 1) if node_tags is None else np.asarray(node_tags)
    sections = {"MeshFormat": f"{version} {int(binary)} 8\n".encode() + (record("i", 1) if binary else b"")}
    if model.names:
        lines = [f'{dimension} {number} "{name}"' for (dimension, number), name in model.names.items()]
        sections["PhysicalNames"] = "\n".join([str(len(lines)), *lines]).encode()
    if version == "2.2":
        sections |= _sections_2(model, tags, record, parametric, binary)
    else:
        sections |= _sections_4(model, tags, record, parametric)
    path.write_bytes(b"".join(section(name, body) for name, body in sections.items()))
    return path


def _sections_2(model, tags, record, parametric, binary):
    layout, extra = ("idddiid", (1, 1, 0.5)) if parametric else ("iddd", ())
    nodes = [record(layout, tag, *point, *extra) for tag, point in zip(tags, model.points, strict=True)]
    elements = []
    for entity_tag, entity in enumerate(model.entities, 1):
        code = KINDS[entity.kind][1]
        for row, group in itertools.product(tags[entity.nodes].tolist(), entity.groups or (0,)):
            number = len(elements) + 1
            labels = (group, entity_tag)
            labels += (len(entity.partitions), *entity.partitions) if entity.partitions else ()
            header = (code, 1, len(labels), number) if binary else (number, code, len(labels))
            values = (*header, *labels, *row)
            elements.append(record(f"{len(values)}i", *values))
    return {
        "ParametricNodes" if parametric else "Nodes": b"%d\n" % len(nodes) + b"".join(nodes),
        "Elements": b"%d\n" % len(elements) + b"".join(elements),
    }


def _sections_4(model, tags, record, parametric):
    entities = [record("4Q", *(len(model.of_dimension(dimension)) for dimension in range(4)))]
    total = sum(len(entity.nodes) for entity in model.entities)
    elements = [record("4Q", len(model.entities), total, 1, total)]
    numbers = itertools.count(1)
    partition_count = max((*entity.partitions, 0)[0] for entity in model.entities)
    partitioned = [record("2Q", partition_count, 0), entities[0]]
    for dimension in range(4):
        box, bounding = ([0.0] * 6, [0]) if dimension else ([0.0] * 3, [])
        for tag, entity in enumerate(model.of_dimension(dimension), 1):
            layout = f"i{len(box)}dQ{len(entity.groups)}i{len(bounding)}Q"
            entities.append(record(layout, tag, *box, len(entity.groups), *entity.groups, *bounding))
            if partition_count:
                description = (*box, len(entity.groups), *entity.groups, *bounding)
                place = (tag, dimension, tag, 1, (*entity.partitions, 1)[0])
                partitioned.append(record(f"iiiQ{layout}", *place, *description))
            elements.append(record("iiiQ", dimension, tag, KINDS[entity.kind][1], len(entity.nodes)))
            elements += [
                record(f"{len(row) + 1}Q", next(numbers), *row) for row in tags[entity.nodes].tolist()
            ]
    extra = [0.5] * model.dimension if parametric else []
    nodes = [
        record("4Q", 1, len(tags), tags.min(), tags.max()),
        record("iiiQ", model.dimension, 1, int(parametric), len(tags)),
        *(record("Q", tag) for tag in tags),
        *(record(f"{3 + len(extra)}d", *point, *extra) for point in model.points),
    ]
    sections = {"Entities": entities} | ({"PartitionedEntities": partitioned} if partition_count else {})
    return {
        name: b"".join(rows) for name, rows in (sections | {"Nodes": nodes, "Elements": elements}).items()
    }


def write_with_meshio(path, model, dimensions=(0, 1, 2, 3), attribute="gmsh:physical", **options):
    """The entities of the given dimensions, each in its first group only."""
    import meshio

    entities = [entity for entity in model.entities if entity.dimension in dimensions]
    cells, tags = [], []
    for kind, alike in itertools.groupby(entities, lambda entity: entity.kind):
        nodes, values = _nodes_and_tags(list(alike))
        cells.append((kind, nodes))
        tags.append(values)
    cell_data = {"gmsh:geometrical": [values + 10 for values in tags], attribute: tags}
    meshio.write(path, meshio.Mesh(model.points, cells, cell_data=cell_data), **options)
    return path


def _nodes_and_tags(entities):
    tags = [np.full(len(entity.nodes), (*entity.groups, 0)[0]) for entity in entities]
    return np.concatenate([entity.nodes for entity in entities]), np.concatenate(tags)


def write_dolfinx_xdmf(path, model, inline=False):
    """DOLFINx's layout: a grid for the mesh, then one of cell tags and one of facet tags."""
    datasets = {}

    def item(values):
        if inline:
            storage, text = "XML", " ".join(map(str, values.ravel()))
        else:
            name = f"/Mesh/{len(datasets)}"
            datasets[name] = values
            storage, text = "HDF", f"{path.stem}.h5:{name}"
        return f'<DataItem Dimensions="{len(values)} {values.shape[1]}" Format="{storage}">{text}</DataItem>'

    def topology(kind, nodes):
        counts = f'NumberOfElements="{len(nodes)}" NodesPerElement="{nodes.shape[1]}"'
        return f'<Topology TopologyType="{KINDS[kind][2]}" {counts}>{item(nodes)}</Topology>'

    cells = model.of_dimension(model.dimension)
    axes = "XYZ" if model.dimension == 3 else "XY"
    geometry = f'<Geometry GeometryType="{axes}">{item(model.points[:, : len(axes)])}</Geometry>'
    grids = [topology(cells[0].kind, _nodes_and_tags(cells)[0]) + geometry]
    for dimension in (model.dimension, model.dimension - 1):
        if tagged := [entity for entity in model.of_dimension(dimension) if entity.groups]:
            nodes, tags = _nodes_and_tags(tagged[::-1])  # tags need not follow the order of the mesh
            grids.append(
                '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
                + topology(tagged[0].kind, nodes)
                + f'<Attribute Name="tags" Center="Cell">{item(tags[:, None])}</Attribute>'
            )
    path.write_text(
        '<?xml version="1.0"?>\n<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>\n'
        + "".join(f'<Grid GridType="Uniform">{grid}</Grid>\n' for grid in grids)
        + "</Domain></Xdmf>\n"
    )
    if datasets:
        with h5py.File(path.with_suffix(".h5"), "w") as file:
            file.update(datasets)
    return path


def write_xdmf_sets(path, model, grids=(), fields=()):
    """Inline XDMF. `grids` are (name, entity, values), as DOLFINx's tags; `fields` are (name, values) on the
    mesh's own grid, with their type, as meshio's cell data."""

    def item(values, typed=True):
        kind = f'DataType="{"Float" if values.dtype.kind == "f" else "Int"}"' if typed else ""
        return f'<DataItem {kind} Format="XML">{" ".join(map(str, values.ravel()))}</DataItem>'

    def topology(kind, nodes):
        return f'<Topology TopologyType="{KINDS[kind][2]}">{item(nodes)}</Topology>'

    def attribute(name, values, count, typed):
        return f'<Attribute Name="{name}" Center="Cell">{item(np.resize(values, count), typed)}</Attribute>'

    cells = model.of_dimension(model.dimension)
    nodes = _nodes_and_tags(cells)[0]
    mesh = topology(cells[0].kind, nodes) + f'<Geometry GeometryType="XYZ">{item(model.points)}</Geometry>'
    bodies = [mesh + "".join(attribute(name, values, len(nodes), True) for name, values in fields)]
    bodies += [
        topology(entity.kind, entity.nodes) + attribute(name, values, len(entity.nodes), False)
        for name, entity, values in grids
    ]
    path.write_text(
        "<Xdmf><Domain>" + "".join(f"<Grid>{body}</Grid>" for body in bodies) + "</Domain></Xdmf>"
    )
    return path
