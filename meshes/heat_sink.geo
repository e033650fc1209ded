// A plate with four fins. Heat enters through the base and leaves through the skin.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 0.6, 0.12};
For fin In {0:3}
  Box(2 + fin) = {0.3 * fin, 0, 0.12, 0.1, 0.6, 0.48};
EndFor
BooleanUnion(6) = { Volume{1}; Delete; }{ Volume{2:5}; Delete; };

base() = Surface In BoundingBox{-1, -1, -0.01, 2, 2, 0.01};
skin() = Surface{:};
skin() -= base();
Physical Surface("base") = {base()};
Physical Surface("skin") = {skin()};
Physical Volume("sink") = {6};

Mesh.MeshSizeMin = 0.12;
Mesh.MeshSizeMax = 0.12;
