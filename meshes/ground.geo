// A vertical section through three layers of ground, with a well in the top one, in metres.
width = 40;
depth = 12;
well_x = 8;
well_y = -2.5;
well_radius = 0.5;
coarse = 1.6;
fine = 0.2;

// Down the upstream side, then down the downstream side. The clay dips by 1.5 m.
Point(1) = {0, 0, 0, coarse};
Point(2) = {0, -4.5, 0, coarse};
Point(3) = {0, -7, 0, coarse};
Point(4) = {0, -depth, 0, coarse};
Point(5) = {width, 0, 0, coarse};
Point(6) = {width, -6, 0, coarse};
Point(7) = {width, -8.5, 0, coarse};
Point(8) = {width, -depth, 0, coarse};

For i In {1:3}
  Line(i) = {i, i + 1};
  Line(i + 3) = {i + 4, i + 5};
EndFor
// The surface, the top and bottom of the clay, and the bedrock.
For i In {1:4}
  Line(i + 6) = {i, i + 4};
EndFor

Point(9) = {well_x, well_y, 0, fine};
For i In {0:3}
  Point(10 + i) = {well_x + well_radius * Cos(i * Pi / 2), well_y + well_radius * Sin(i * Pi / 2), 0, fine};
EndFor
For i In {0:3}
  Circle(11 + i) = {10 + i, 9, 10 + (i + 1) % 4};
EndFor

For i In {1:3}
  Curve Loop(i) = {i, i + 7, -(i + 3), -(i + 6)};
EndFor
Curve Loop(4) = {11:14};
Plane Surface(1) = {1, 4};
Plane Surface(2) = {2};
Plane Surface(3) = {3};

Physical Surface("sand", 1) = {1};
Physical Surface("clay", 2) = {2};
Physical Surface("gravel", 3) = {3};
Physical Curve("well", 4) = {11:14};
Physical Curve("upstream", 5) = {1:3};
Physical Curve("downstream", 6) = {4:6};
Physical Curve("surface", 7) = {7};
Physical Curve("bedrock", 8) = {10};

// Grow the cells steadily with the distance from the well.
Field[1] = Distance;
Field[1].PointsList = {9};
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].DistMin = well_radius;
Field[2].DistMax = 7;
Field[2].SizeMin = fine;
Field[2].SizeMax = coarse;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MshFileVersion = 4.1;
