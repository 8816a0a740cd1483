// A round cell of radius 3 with a store of radius 1.5, in micrometres.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 3};
Sphere(2) = {0.5, 0, 0, 1.5};
BooleanFragments{Volume{1}; Delete;}{Volume{2}; Delete;}
Physical Volume("cytosol") = {3};
Physical Volume("store") = {2};
Physical Surface("membrane") = Boundary{Volume{2};};
MeshSize{PointsOf{Volume{2};}} = 0.3;
Mesh.MeshSizeMax = 0.6;
