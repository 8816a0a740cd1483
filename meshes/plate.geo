// The square (-1, 1)^2 with three round holes.
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -1, 0, 2, 2};
Disk(2) = {0.58, 0.22, 0, 0.2};
Disk(3) = {-0.45, 0.45, 0, 0.17};
Disk(4) = {-0.15, -0.62, 0, 0.22};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2:4}; Delete;};

holes[] = Curve In BoundingBox{-0.9, -0.9, -1, 0.9, 0.9, 1};
walls[] = Curve{:};
walls[] -= holes[];
Physical Curve("walls", 1) = {walls[]};
Physical Curve("holes", 2) = {holes[]};
Physical Surface("plate", 3) = {5};

Mesh.MeshSizeMax = 0.04;
