// A hall with a round pillar, and a curtain over the wall x = 2.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1.2, 0.6};
Cylinder(2) = {1.5, 0.45, 0, 0, 0, 0.6, 0.18};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

curtain() = Surface In BoundingBox{1.99, -1, -1, 2.01, 2, 2};
pillar() = Surface In BoundingBox{1.3, 0.25, -1, 1.7, 0.65, 2};
walls() = Surface{:};
walls() -= {curtain(), pillar()};
Physical Surface("curtain") = {curtain()};
Physical Surface("pillar") = {pillar()};
Physical Surface("walls") = {walls()};
Physical Volume("air") = {3};

Mesh.MeshSizeMin = 0.16;
Mesh.MeshSizeMax = 0.16;
