// The unit box, on which both finite-element drivers have closed forms.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};

Physical Surface("left") = {1};   // x = 0
Physical Surface("right") = {2};  // x = 1
Physical Surface("sides") = {3:6};
Physical Volume("box") = {1};

Mesh.MeshSizeMin = 0.3;
Mesh.MeshSizeMax = 0.3;
