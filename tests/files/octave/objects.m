% Writes object.mat and find.txt. Run it with: octave objects.m
pkg load control
A = [0 1.5 0; -2.25 -0.5 1; 0.125 0 -1234.5];
B = [0 0.5; 1 0; 0 -2];
Q = R = 1;
Ts = 0;
all.sys = ss(2 * A, B, eye(3), 0, 0.5, 'inname', {'pump', 'fan'});
all.gain = 3;
G = tf(1, [1 1]);
one.links = find([0 1 1]);
one.Ts = 0.5;
save_header_format_string('# Created by Octave');
save -v7 object.mat all G A B Q R Ts
save find.txt one Ts
