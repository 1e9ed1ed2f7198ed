function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 100;
% bus type Pd Qd Gs Bs area Vm Va kV zone Vmax Vmin
mpc.bus = [
  1 3 0 0 0 0 1 1 0 230 1 1 1;
  2 1 100 0 0 0 1 1 0 230 1 1.1 0.9;
];
% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
  1 100 0 100 -100 1 100 1 200 0;
  2 0 0 0 0 1 100 1 200 0;
];
% from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
  1 2 0 0.2 0 0 0 0 0 0 1 -360 360;
  1 2 0 0.2 0 0 0 0 0 0 1 -360 360;
];
% model startup shutdown n coefficients
mpc.gencost = [
  2 0 0 2 10 0;
  2 0 0 2 30 0;
];
