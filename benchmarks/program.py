"""Collocation in CasADi, stated by hand."""

import casadi as ca
import numpy as np


class Program:
    """A nonlinear program that IPOPT solves again and again, from its last answer."""

    NODES = ca.collocation_points(3, "radau")
    SLOPES, _, WEIGHTS = map(np.array, ca.collocation_coeff(NODES))

    def __init__(self):
        self.unknowns, self.rows, self.cost = [], [], 0

    def unknown(self, guess, lo=-np.inf, hi=np.inf):
        guess = np.atleast_1d(guess)
        self.unknowns.append((ca.SX.sym("w", len(guess)), guess, lo + 0 * guess, hi + 0 * guess))
        return self.unknowns[-1][0]

    def require(self, value, lo=0.0, hi=0.0):
        self.rows.append((value, np.full(value.numel(), lo), np.full(value.numel(), hi)))

    def interval(self, start, guess, rates, span):
        points = [self.unknown(guess) for _ in self.NODES]
        slopes = ca.horzcat(start, *points) @ self.SLOPES
        for k, point in enumerate(points):
            self.require(slopes[:, k] - span * rates(point))
        return points

    def build(self, given, wanted, tol=1e-6, warm=True, **settings):
        unknowns, *bounds = zip(*self.unknowns, strict=True)
        rows, *limits = zip(*self.rows, strict=True)
        nlp = {"x": ca.vertcat(*unknowns), "p": given, "f": self.cost, "g": ca.vertcat(*rows)}
        options = {"print_level": 0, "sb": "yes", "tol": tol} | settings
        options |= {"mu_init": 1e-4, "warm_start_init_point": "yes"} if warm else {}
        self.warm = warm
        self.solver = ca.nlpsol(
            "tick", "ipopt", nlp, {"print_time": False, "calc_lam_p": False, "ipopt": options}
        )
        self.wanted = ca.Function("wanted", [nlp["x"]], [wanted])
        names = "x0", "lbx", "ubx", "lbg", "ubg"
        self.arguments = dict(
            zip(names, map(ca.DM, map(np.concatenate, bounds + limits)), strict=True)
        )

    def __call__(self, given):
        found = self.solver(p=given, **self.arguments)
        last = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        self.arguments |= last if self.warm else {}
        return np.array(self.wanted(found["x"])).ravel(), self.solver.stats()["success"]
