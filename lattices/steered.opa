{com The ring of host.opa with monitors and correctors, for the manual com}

energy = 1.2;

d1    : drift, l = 0.15;
d2    : drift, l = 0.25;
d3    : drift, l = 0.11;
d4    : drift, l = 0.86;
dstr  : drift, l = 1.5;
bpm   : monitor;
ch    : h-corrector;
cv    : v-corrector;

{ the unit cell, from the centre of one bend to that of the next }
b   : bending, l = 0.55, t = 4.5, k = -1.1;
qf  : quadrupole, l = 0.15, k = 5.2;
sf  : sextupole, k = 9.88;
sd  : sextupole, k = -12.93;

{ the end cell and the straight }
be  : bending, l = 0.55, t = 4.5;
qde : quadrupole, l = 0.15, k = -5.38518670;
qfe : quadrupole, l = 0.3, k = 5.40645921;
sfe : sextupole, k = 4;
sde : sextupole, k = -4;
q1  : quadrupole, l = 0.2, k = -1.03432789;
q2  : quadrupole, l = 0.2, k = 6.62432098;
q3  : quadrupole, l = 0.2, k = -3.46192502;

half : b, d1, sd, d2, qf, sf;
unit : b, d1, bpm, ch, cv, sd, d2, qf, sf, -half;
out  : b, d1, sde, d3, qfe, sfe, bpm, ch, cv, d4, qde, d1, be, d2, q1, bpm, ch, cv, d2, q2, d2, q3, bpm, ch, cv, dstr;
ring : -out, 3*unit, out, nper = 8;
