function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 100;
% bus type Pd Qd Gs Bs area Vm Va kV zone Vmax Vmin
mpc.bus = [
  1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
  2 1 30 10 0 0 1 1 0 230 1 1.1 0.9;
  3 1 45 5 0 0 1 1 0 230 1 1.1 0.9;
];
% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
  1 75 0 100 -100 1 100 1 200 0;
  2 0 0 100 -100 1 100 0 80 0;
];
% from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
  1 2 0 0.1 0 0 0 0 0 0 1 -360 360;
  2 3 0 0.1 0 0 0 0 1.02 0 1 -360 360;
  1 3 0 0.1 0 0 0 0 0 0 0 -360 360;
];
