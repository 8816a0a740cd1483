// The channel (0, 3) x (-0.5, 0.5), with a pillar and a round patch of catalyst.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, -0.5, 0, 3, 1};
Disk(2) = {0.8, -0.1, 0, 0.18};
Disk(3) = {1.7, 0.1, 0, 0.28};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{4}; Delete;}{Surface{3}; Delete;}

e = 1e-3;
fluid[] = Surface{:};
fluid[] -= {3};
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -1, -e, e, 1, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{3 - e, -1, -e, 3 + e, 1, e};
Physical Curve("walls", 3) = Curve In BoundingBox{-e, -0.5 - e, -e, 3 + e, -0.5 + e, e};
Physical Curve("walls", 3) += Curve In BoundingBox{-e, 0.5 - e, -e, 3 + e, 0.5 + e, e};
Physical Curve("pillar", 4) = Curve In BoundingBox{0.5, -0.4, -e, 1.1, 0.2, e};
Physical Surface("fluid", 5) = {fluid[]};
Physical Surface("catalyst", 6) = {3};

Mesh.MeshSizeMax = 0.06;
