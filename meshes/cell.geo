// A round cell of radius 5 with a nucleus of radius 2, in micrometres. A cap of its membrane is the "pore".
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 5};
Sphere(2) = {0.5, 0, 0, 2};
Box(3) = {-6, -6, -6, 1.4, 12, 12};
BooleanIntersection(4) = {Volume{1};}{Volume{3}; Delete;};
BooleanFragments{Volume{1}; Delete;}{Volume{2, 4}; Delete;}

cytosol[] = Volume{:};
cytosol[] -= {2};
membrane[] = Abs(CombinedBoundary{Volume{:};});
cap[] = Abs(Boundary{Volume{4};});
inside[] = cap[];
inside[] -= membrane[];
cap[] -= inside[];
membrane[] -= cap[];
Physical Surface("membrane", 1) = {membrane[]};
Physical Surface("pore", 2) = {cap[]};
Physical Volume("cytosol", 3) = {cytosol[]};
Physical Volume("nucleus", 4) = {2};

Mesh.MeshSizeMax = 0.65;
