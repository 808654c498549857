% Writes the files in this folder. Run it with: octave make.m
A = [0 1.5 0; -2.25 -0.5 1; 0.125 0 -1234.5];
B = sparse([0 0.5; 1 0; 0 -2]);
Q = diag([4 1 9]);
R = int32([2 1; 1 2]);
S = sparse(logical([1 1 0; 0 1 1]));
Ts = 0;
u_names = {'Größe 😀', 'fan'};
other.note = "two\nlines 😀";
other.range = 0:0.1:0.3;
other.permutation = eye(3)(:, [2 3 1]);
other.whole = int8([1 2 3; 4 5 6]);
other.cells = {1, 'a'; {2}, struct('q', 1)};
other.several = struct('a', {1, 2});
other.complex = 1 + 2i;
other.empty = [];
scaled = @(x) Ts * x;
save_header_format_string('# Created by Octave');
save plant.txt other scaled A B Q R S Ts u_names
save -v7 plant.mat other A B Q R S Ts u_names
