// A quarter of a coated cylindrical tablet, in metres.
SetFactory("OpenCASCADE");

// OpenCASCADE's tolerances are absolute, so draw in millimetres and scale the mesh when it is saved.
Mesh.ScalingFactor = 1e-3;
radius = 4;
height = 3;
core_radius = 3;
coat_thickness = 0.75; // above and below the core

Cylinder(1) = {0, 0, 0, 0, 0, height, radius, Pi / 2};
Cylinder(2) = {0, 0, coat_thickness, 0, 0, height - 2 * coat_thickness, core_radius, Pi / 2};
BooleanFragments{ Volume{1, 2}; Delete; }{}

e = 1e-3;
core() = Volume In BoundingBox{-e, -e, e, radius + e, radius + e, height - e};
coat() = Volume{:};
coat() -= core();

symmetry() = Surface In BoundingBox{-e, -e, -e, e, radius + e, height + e};
symmetry() += Surface In BoundingBox{-e, -e, -e, radius + e, e, height + e};
outside() = Abs(CombinedBoundary{ Volume{:}; });
outside() -= symmetry();

Physical Volume("core", 1) = {core()};
Physical Volume("coat", 2) = {coat()};
Physical Surface("symmetry", 3) = {symmetry()};
Physical Surface("surface", 4) = {outside()};

Mesh.MeshSizeMin = 0.62;
Mesh.MeshSizeMax = 0.62;
Mesh.ElementOrder = 2;
Mesh.MshFileVersion = 4.1;
