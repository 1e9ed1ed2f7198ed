"""Small problems, differentiated by CasADi.

The optima are those published in Hock and Schittkowski, "Test Examples for Nonlinear Programming
Codes".
"""

import numpy as np
import pytest

from gridward.nlp import minimize
from gridward.nlp.callbacks import CallbackProblem, bounds
from gridward.nlp.general_kkt import GeneralKkt
from gridward.nlp.method import solve
from gridward.nlp.pattern import KktPattern
from gridward.nlp.problem import InitialIterate
from gridward.nlp.settings import SolverSettings

ca = pytest.importorskip("casadi")
sin, cos, exp, log, inf, root2 = ca.sin, ca.cos, ca.exp, ca.log, np.inf, 2**0.5


class Symbolic:
    """Minimise f subject to equations (= 0) and inequalities (≥ 0), all functions of *x."""

    def __init__(self, f, x0, equal=None, above=None, lb=-inf, ub=inf, optimum=None):
        self.x0, self.optimum, x = np.array(x0, float), optimum, ca.SX.sym("x", len(x0))
        parts = ca.vertsplit(x)
        equations, inequalities = (g(*parts) if g else [] for g in (equal, above))
        self.box = bounds(("lb", "ub"), lb, ub, len(x0))
        self.cu = np.array([0.0] * len(equations) + [inf] * len(inequalities))
        self.cl = np.zeros(len(self.cu))
        self.nlp = {
            "x": x,
            "f": ca.SX(f(*parts)),
            "g": ca.SX(ca.vertcat(*equations, *inequalities)),
        }
        f, g = self.nlp["f"], self.nlp["g"]
        y, weight = ca.SX.sym("y", len(self.cu)), ca.SX.sym("weight")
        jacobian = ca.jacobian(g, x)
        hessian = ca.tril(ca.hessian(weight * f + ca.dot(y, g), x)[0])
        self.objective, self.constraints = _numeric(f, x), _numeric(g, x)
        self.gradient = _numeric(ca.densify(ca.gradient(f, x)), x)
        self.jacobian, self.hessian = _numeric(jacobian, x), _numeric(hessian, x, y, weight)
        self.jacobianstructure = jacobian.sparsity().get_triplet
        self.hessianstructure = hessian.sparsity().get_triplet

    def minimize(self, **options):
        return minimize(self, self.x0, *self.box, self.cl, self.cu, **options)

    def solve(self, kkt=GeneralKkt, start=None, **settings):
        """Through the method's own interface, which can switch its parts off."""
        problem = CallbackProblem(self, self.box, (self.cl, self.cu))
        system = kkt(KktPattern.of(problem.structure))
        return solve(
            problem,
            system,
            start or InitialIterate(self.x0),
            SolverSettings(**{"mu": 0.1, **settings}),
        )

    def ipopt(self, x0):
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
        found = ca.nlpsol("peer", "ipopt", self.nlp, options)(
            x0=x0, lbx=self.box[0], ubx=self.box[1], lbg=self.cl, ubg=self.cu
        )
        return {name: value.full().ravel() for name, value in found.items()}


def _numeric(expression, *arguments):
    function = ca.Function("f", arguments, [expression])
    return lambda *values: np.array(function(*values).nonzeros())


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


# fmt: off
HOCK_SCHITTKOWSKI = {
    1: Symbolic(rosenbrock, [-2, 1], lb=[-inf, -1.5], optimum=0),
    5: Symbolic(lambda a, b: sin(a + b) + (a - b)**2 - 1.5*a + 2.5*b + 1, [0, 0],
                lb=[-1.5, -3], ub=[4, 3], optimum=-3**0.5/2 - np.pi/3),
    6: Symbolic(lambda a, b: (1 - a)**2, [-1.2, 1], lambda a, b: [10*(b - a**2)], optimum=0),
    7: Symbolic(lambda a, b: log(1 + a**2) - b, [2, 2],
                lambda a, b: [(1 + a**2)**2 + b**2 - 4], optimum=-3**0.5),
    10: Symbolic(lambda a, b: a - b, [-10, 10],
                 above=lambda a, b: [-3*a**2 + 2*a*b - b**2 + 1], optimum=-1),
    11: Symbolic(lambda a, b: (a - 5)**2 + b**2 - 25, [4.9, 0.1],
                 above=lambda a, b: [b - a**2], optimum=-8.498464223),
    12: Symbolic(lambda a, b: a**2/2 + b**2 - a*b - 7*a - 7*b, [0, 0],
                 above=lambda a, b: [25 - 4*a**2 - b**2], optimum=-30),
    14: Symbolic(lambda a, b: (a - 2)**2 + (b - 1)**2, [2, 2], lambda a, b: [a - 2*b + 1],
                 lambda a, b: [1 - a**2/4 - b**2], optimum=9 - 2.875*7**0.5),
    18: Symbolic(lambda a, b: a**2/100 + b**2, [2, 2], lb=[2, 0], ub=50,
                 above=lambda a, b: [a*b - 25, a**2 + b**2 - 25], optimum=5),
    19: Symbolic(lambda a, b: (a - 10)**3 + (b - 20)**3, [20.1, 5.84], lb=[13, 0], ub=100,
                 above=lambda a, b: [(a - 5)**2 + (b - 5)**2 - 100,
                                     82.81 - (b - 5)**2 - (a - 6)**2], optimum=-6961.81381),
    21: Symbolic(lambda a, b: a**2/100 + b**2 - 100, [-1, -1], lb=[2, -50], ub=50,
                 above=lambda a, b: [10*a - b - 10], optimum=-99.96),
    23: Symbolic(lambda a, b: a**2 + b**2, [3, 1], lb=-50, ub=50, optimum=2,
                 above=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9*a**2 + b**2 - 9,
                                     a**2 - b, b**2 - a]),
    26: Symbolic(lambda a, b, c: (a - b)**2 + (b - c)**4, [-2.6, 2, 2],
                 lambda a, b, c: [(1 + b**2)*a + c**4 - 3], optimum=0),
    27: Symbolic(lambda a, b, c: (a - 1)**2/100 + (b - a**2)**2, [2, 2, 2],
                 lambda a, b, c: [a + c**2 + 1], optimum=0.04),
    29: Symbolic(lambda a, b, c: -a*b*c, [1, 1, 1],
                 above=lambda a, b, c: [48 - a**2 - 2*b**2 - 4*c**2], optimum=-16*root2),
    34: Symbolic(lambda a, b, c: -a, [0, 1.05, 2.9], lb=0, ub=[100, 100, 10],
                 above=lambda a, b, c: [b - exp(a), c - exp(b)], optimum=-np.log(np.log(10))),
    35: Symbolic(lambda a, b, c: 9 - 8*a - 6*b - 4*c + 2*a**2 + 2*b**2 + c**2 + 2*a*b + 2*a*c,
                 [0.5] * 3, above=lambda a, b, c: [3 - a - b - 2*c], lb=0, optimum=1/9),
    37: Symbolic(lambda a, b, c: -a*b*c, [10] * 3, lb=0, ub=42, optimum=-3456,
                 above=lambda a, b, c: [72 - a - 2*b - 2*c, a + 2*b + 2*c]),
    38: Symbolic(lambda a, b, c, d: rosenbrock(a, b) + 90*(d - c**2)**2 + (1 - c)**2
                 + 10.1*((b - 1)**2 + (d - 1)**2) + 19.8*(b - 1)*(d - 1),
                 [-3, -1, -3, -1], lb=-10, ub=10, optimum=0),
    39: Symbolic(lambda a, b, c, d: -a, [2] * 4,
                 lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2], optimum=-1),
    40: Symbolic(lambda a, b, c, d: -a*b*c*d, [0.8] * 4,
                 lambda a, b, c, d: [a**3 + b**2 - 1, a**2*d - c, d**2 - b], optimum=-0.25),
    43: Symbolic(lambda a, b, c, d: a**2 + b**2 + 2*c**2 + d**2 - 5*a - 5*b - 21*c + 7*d, [0] * 4,
                 above=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                           10 - a**2 - 2*b**2 - c**2 - 2*d**2 + a + d,
                                           5 - 2*a**2 - b**2 - c**2 - 2*a + b + d], optimum=-44),
    61: Symbolic(lambda a, b, c: 4*a**2 + 2*b**2 + 2*c**2 - 33*a + 16*b - 24*c, [0] * 3,
                 lambda a, b, c: [3*a - 2*b**2 - 7, 4*a - c**2 - 11], optimum=-143.6461422),
    63: Symbolic(lambda a, b, c: 1000 - a**2 - 2*b**2 - c**2 - a*b - a*c, [2] * 3,
                 lambda a, b, c: [8*a + 14*b + 7*c - 56, a**2 + b**2 + c**2 - 25],
                 lb=0, optimum=961.7151721),
    64: Symbolic(lambda a, b, c: 5*a + 50000/a + 20*b + 72000/b + 10*c + 144000/c, [1] * 3,
                 above=lambda a, b, c: [1 - 4/a - 32/b - 120/c], lb=1e-5, optimum=6299.842428),
    65: Symbolic(lambda a, b, c: (a - b)**2 + (a + b - 10)**2/9 + (c - 5)**2, [-5, 5, 0],
                 above=lambda a, b, c: [48 - a**2 - b**2 - c**2],
                 lb=[-4.5, -4.5, -5], ub=[4.5, 4.5, 5], optimum=0.9535288567),
    71: Symbolic(lambda a, b, c, d: a*d*(a + b + c) + c, [1, 5, 5, 1],
                 lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
                 lambda a, b, c, d: [a*b*c*d - 25], lb=1, ub=5, optimum=17.0140173),
    74: Symbolic(lambda a, b, c, d: 3*a + 1e-6*a**3 + 2*b + 2e-6/3*b**3, [0] * 4,
                 lambda a, b, c, d: [1000*(sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
                                     1000*(sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
                                     1000*(sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8],
                 lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
                 lb=[0, 0, -0.55, -0.55], ub=[1200, 1200, 0.55, 0.55], optimum=5126.4981),
    77: Symbolic(lambda a, b, c, d, e: (a - 1)**2 + (a - b)**2 + (c - 1)**2 + (d - 1)**4
                 + (e - 1)**6, [2] * 5,
                 lambda a, b, c, d, e: [a**2*d + sin(d - e) - 2*root2, b + c**4*d**2 - 8 - root2],
                 optimum=0.24150513),
    78: Symbolic(lambda a, b, c, d, e: a*b*c*d*e, [-2, 1.5, 2, -1, -1],
                 lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b*c - 5*d*e,
                                        a**3 + b**3 + 1], optimum=-2.91970041),
    100: Symbolic(lambda a, b, c, d, e, f, g: (a - 10)**2 + 5*(b - 12)**2 + c**4 + 3*(d - 11)**2
                  + 10*e**6 + 7*f**2 + g**4 - 4*f*g - 10*f - 8*g, [1, 2, 0, 4, 0, 1, 1],
                  above=lambda a, b, c, d, e, f, g: [127 - 2*a**2 - 3*b**4 - c - 4*d**2 - 5*e,
                                                     282 - 7*a - 3*b - 10*c**2 - d + e,
                                                     196 - 23*a - b**2 - 6*f**2 + 8*g,
                                                     3*a*b - 4*a**2 - b**2 - 2*c**2 - 5*f + 11*g],
                  optimum=680.6300573),
    106: Symbolic(lambda a, b, c, *_: a + b + c, [5000, 5000, 5000, 200, 350, 150, 225, 425],
                  above=lambda a, b, c, d, e, f, g, h: [
                      1 - (d + f)/400, 1 - (e + g - d)/400, 1 - (h - e)/100,
                      a*f - 833.33252*d - 100*a + 83333.333, b*g - 1250*e - b*d + 1250*d,
                      c*h - 1250000 - c*e + 2500*e],
                  lb=[100, 1000, 1000] + [10] * 5, ub=[10000] * 3 + [1000] * 5,
                  optimum=7049.24802),  # Ipopt's; the book's 7049.33 is not quite converged
}
# fmt: on
